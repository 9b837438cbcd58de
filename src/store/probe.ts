import type { Database } from "./database.ts";
import { BASE } from "./lua/base.ts";
import { CHANNEL } from "./names.ts";

/** Uses what the lease scripts rely on. KEYS: a scratch key. Reply: `{ works }`. */
const FEATURES = BASE + `
redis.call('SET', KEYS[1], 'first', 'PX', '1000')
local swapped = redis.call('SET', KEYS[1], 'second', 'PX', '1000', 'GET')
local exact = int(cjson.decode('{"n":"1700000000123456"}').n + 1)
return reply({ works = swapped == 'first' and exact == '1700000000123457' })
`;

/** ARGV: a channel. Reply: `{ published }`. */
const PUBLISH = BASE + `
return reply({ published = type(redis.pcall('PUBLISH', ARGV[1], reply({}))) == 'number' })
`;

/** Single questions to a database about what the library assumes of it. It writes one key, for a second. */
export class Probe {
  readonly id = crypto.randomUUID();
  #options = { key: "doctor" };

  constructor(private database: Database) {}

  async ping(): Promise<void> {
    await this.database.rest.call((redis) => redis.get(this.#scratch), this.#options);
  }

  /** Whether scripts work, and the server's clock. */
  scripts(): Promise<{ works: boolean; now: number }> {
    return this.database.rest.run(FEATURES, [this.#scratch], [], this.#options);
  }

  async publish(): Promise<boolean> {
    const reply = await this.database.rest.run<{ published: boolean }>(PUBLISH, [], [CHANNEL + this.id], this.#options);
    return reply.published;
  }

  get #scratch(): string {
    return this.database.name("value", `doctor:${this.id}`);
  }
}
