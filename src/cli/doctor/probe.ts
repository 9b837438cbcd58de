import type { Database } from "../../redis/database.ts";
import type { Reply } from "../../redis/reply.ts";
import { PROBE, PROBE_READERS } from "../../generated/cli.ts";

/** The result of one check. `warn` means that locks work, but slowly, or that a holder may read stale data. */
export interface Finding {
  verdict: "ok" | "warn" | "fail";
  detail: string;
}

export type Checks = Record<string, () => Finding | Promise<Finding>>;

export const ok = (detail: string): Finding => ({ verdict: "ok", detail });
export const warn = (detail: string): Finding => ({ verdict: "warn", detail });

/** Fails the check unless the two are equal as JSON. */
export function mustBe(what: string, actual: unknown, expected: unknown): void {
  const [found, wanted] = [JSON.stringify(actual), JSON.stringify(expected)];
  if (found !== wanted) throw new Error(`${what}: expected ${wanted}, got ${found}`);
}

/** Single questions to a database about what the library assumes of it. What it writes soon expires. */
export class Probe {
  readonly id = crypto.randomUUID();
  #options = { key: "doctor" };

  constructor(private database: Database) {}

  async ping(): Promise<void> {
    await this.database.rest.call((redis) => redis.get(this.#scratch), this.#options);
  }

  /** Whether scripts work, and the store's clock. */
  scripts(channel = ""): Promise<Reply<{ works: boolean }>> {
    return this.database.rest.run(PROBE, [this.#scratch], [channel], this.#options);
  }

  /** Publishes to the channel `id`, and says whether the store allowed that. */
  async publish(): Promise<boolean> {
    return !(await this.scripts(this.id)).unpublished;
  }

  /** Puts as many readers on the lock as its small record holds, and says how many. */
  async plantReaders(key: string): Promise<number> {
    const names = [this.database.name("lock", key)];
    return (await this.database.rest.run<{ count: number }>(PROBE_READERS, names, [], this.#options)).count;
  }

  get #scratch(): string {
    return this.database.name("value", `doctor:${this.id}`);
  }
}
