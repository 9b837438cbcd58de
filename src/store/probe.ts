import type { Database } from "./database.ts";
import type { Reply } from "./reply.ts";
import { PROBE } from "./scripts.ts";

/** Single questions to a database about what the library assumes of it. It writes one key, for a second. */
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

  get #scratch(): string {
    return this.database.name("value", `doctor:${this.id}`);
  }
}
