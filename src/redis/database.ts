import { LockStoreError } from "../support/errors.ts";
import { broadcasts, type Source, wakeups } from "./channels.ts";
import { unreadable } from "./failure.ts";
import type { Reply } from "./reply.ts";
import type { CallOptions, Rest } from "./rest.ts";
import type { Script } from "./script.ts";

/**
 * Sends a request again while its script finds that it is not recent; see lua/lib/recent.lua. Each reply sets our
 * estimate of the store's clock right for the next try. `send` is told how many were late before.
 */
export async function whileLate<T>(key: string, send: (late: number) => Promise<Reply<T>>): Promise<Reply<T>> {
  for (let late = 0; late < 3; late++) {
    const reply = await send(late);
    if ((reply as { status?: string }).status !== "late") return reply;
  }
  throw new LockStoreError("timeout", key, new Error("each request took over 8 s to reach the store"));
}

/** The keys of one database that have one prefix. */
export class Database {
  #namespace: string;
  #push: boolean;

  constructor(readonly rest: Rest, prefix: string, push: boolean) {
    // A `#` is escaped so that no two prefixes share a name, and a `"` so that the SDK never takes a name for JSON.
    this.#namespace = `${prefix.replace(/[%#"]/g, encodeURIComponent)}#`;
    this.#push = push;
  }

  /** The same object for all users of the database in this process. */
  get scope(): object {
    return this.rest.known;
  }

  /** The name of a Redis key. Each feature has kinds of its own. Where the kind has no version, the value has one. */
  name(kind: string, key: string): string {
    return `${this.#namespace}${kind}:${key}`;
  }

  /** The name of a key that lets one request act once. */
  newMarker(): string {
    return this.name("request1", crypto.randomUUID());
  }

  /** Runs a script that refuses a request which is not recent. Its first argument is when the request was sent. */
  runRecent<T>(script: Script, keys: string[], args: unknown[], options: CallOptions): Promise<Reply<T>> {
    return whileLate(
      options.key,
      () => this.rest.run<T>(script, keys, [this.rest.known.storeTime(), ...args], options),
    );
  }

  /** What scripts publish for everyone who waits on `id`. Undefined where waiters have to poll. */
  broadcasts<Message>(id: string): Source<Message> | undefined {
    const { endpoint, known } = this.rest;
    return this.#push && endpoint ? broadcasts(endpoint, known, id) : undefined;
  }

  /** What scripts publish for the one listener `id`. Undefined where it has to poll. */
  wakeups<Message>(id: string): Source<Message> | undefined {
    const { endpoint, known } = this.rest;
    return this.#push && endpoint ? wakeups(endpoint, known, id) : undefined;
  }

  /** Pages of the keys of one kind that start with `prefix`. A key may come twice. */
  async *scan(kind: string, prefix: string): AsyncIterable<string[]> {
    const match = this.name(kind, prefix).replace(/[\\*?[\]]/g, "\\$&") + "*";
    const start = this.name(kind, "").length;
    let cursor = "0";
    do {
      const page = await this.rest.call((redis) => redis.scan(cursor as never, { match, count: 1000 }), {
        key: prefix,
      });
      if (!Array.isArray(page) || !Array.isArray(page[1])) throw unreadable(prefix);
      cursor = String(page[0]);
      yield page[1].map((name: string) => name.slice(start));
    } while (cursor !== "0");
  }
}
