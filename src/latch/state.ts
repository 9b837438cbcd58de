import { hexDigest } from "../support/hash.ts";
import type { Source } from "../redis/channels.ts";
import type { Database } from "../redis/database.ts";
import type { RequestOptions } from "../lock/store/protocol.ts";
import { LATCH } from "../generated/latch.ts";

/** The ids that one latch has counted. */
export class LatchState {
  #name: string;

  constructor(private database: Database, private key: string, private count: number) {
    this.#name = database.name("latch1", key);
  }

  /** Counts `id`, and gives how many ids are still missing. */
  async add(id: string, ttl: number): Promise<number> {
    return await this.#run({ id, ttl: Math.ceil(ttl), channel: await this.#channel() }, {});
  }

  missing(options: RequestOptions): Promise<number> {
    return this.#run({}, options);
  }

  async wakeups(): Promise<Source<unknown> | undefined> {
    return this.database.broadcasts(await this.#channel());
  }

  /** A hash, because a comma or a line break in a channel's name would break the stream's framing. */
  #channel(): Promise<string> {
    return hexDigest("SHA-1", this.#name);
  }

  async #run(fields: object, options: RequestOptions): Promise<number> {
    const { database, key, count } = this;
    return (await database.rest.run<{ left: number }>(LATCH, [this.#name], [{ count, ...fields }], { key, ...options }))
      .left;
  }
}
