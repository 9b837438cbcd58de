import { type Check, duration, expect, text } from "../support/check.ts";
import { LockStoreError } from "../support/errors.ts";
import { DAY } from "../support/time.ts";
import { Channels } from "./channels.ts";
import type { RedisClient } from "./client.ts";
import { unreadable } from "./failure.ts";
import type { Reply } from "./reply.ts";
import { type CallOptions, Rest } from "./rest.ts";
import type { Script } from "./script.ts";

/** How to reach a database, and where in it to keep things. */
export interface ConnectionOptions {
  /** Starts the name of every Redis key. Users of different prefixes never meet. Default `"edge-lock"`. */
  prefix?: string;
  /** How long one request to the store may take, the SDK's own retries included. Default 5,000. */
  requestTimeout?: number;
}

export const isClient: Check = (name, redis) => {
  const has = (method: string) => typeof (redis as Record<string, unknown> | undefined)?.[method] === "function";
  expect(!has("defineCommand"), name, 'fromIoredis(client), from "edge-lock/tcp", and not a bare ioredis client');
  // Version 3 has only the second.
  const isNodeRedis = has("evalSha") || has("send_command");
  expect(!isNodeRedis, name, 'fromNodeRedis(client), from "edge-lock/tcp", and not a bare node-redis client');
  expect(has("eval") && has("evalsha"), name, 'an @upstash/redis client, or an adapter from "edge-lock/tcp"');
};

export const CONNECTION_RULES: Record<keyof ConnectionOptions, Check> = {
  prefix: text(1, 256),
  requestTimeout: duration(1, DAY),
};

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

/** The keys of one database that have one prefix. Making one sends nothing. */
export class Database {
  readonly rest: Rest;
  /** The same object for all users of the database in this process. */
  readonly scope: object;
  /** Undefined where waiters have to poll. */
  readonly channels?: Channels;
  #namespace: string;

  constructor(redis: RedisClient, options: ConnectionOptions & { push?: boolean }) {
    const { prefix = "edge-lock", requestTimeout = 5_000, push = true } = options;
    this.rest = new Rest(redis, requestTimeout);
    const { endpoint, known } = this.rest;
    this.scope = known;
    if (push && endpoint) this.channels = new Channels(endpoint, known);
    // A `#` is escaped so that no two prefixes share a name, and a `"` so that the SDK never takes a name for JSON.
    this.#namespace = `${prefix.replace(/[%#"]/g, encodeURIComponent)}#`;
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
    const { rest } = this;
    return whileLate(options.key, () => rest.run<T>(script, keys, [rest.known.storeTime(), ...args], options));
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
