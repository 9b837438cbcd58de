import type { Database } from "./database.ts";
import { hexDigest } from "../hash.ts";
import { COUNT } from "./scripts.ts";
import { CHANNEL } from "./names.ts";
import type { Subscribe } from "./wakeups.ts";

/** One latch's state. */
export class LatchState {
  #name: string;

  constructor(private database: Database, private key: string, private count: number) {
    this.#name = database.name("latch1", key);
  }

  /** Gives how many ids are still missing. */
  async countDown(id: string, ttl: number): Promise<number> {
    return this.#run([id, Math.ceil(ttl), CHANNEL + await this.#channel()]);
  }

  left(signal?: AbortSignal): Promise<number> {
    return this.#run([], signal);
  }

  async wakeups(): Promise<Subscribe<unknown> | undefined> {
    return this.database.channel(await this.#channel());
  }

  /** A hash, because a comma or a line break in a channel's name would break the stream's framing. */
  #channel(): Promise<string> {
    return hexDigest("SHA-1", this.#name);
  }

  async #run(args: unknown[], signal?: AbortSignal): Promise<number> {
    const options = { key: this.key, signal };
    return (await this.database.rest.run<{ left: number }>(COUNT, [this.#name], [this.count, ...args], options)).left;
  }
}
