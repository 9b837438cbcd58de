import { isObject } from "../check.ts";
import { LockStoreError } from "../errors.ts";
import { now, sleep, within } from "../time.ts";
import { type Endpoint, endpointOf, type RedisClient } from "./client.ts";
import { messageOf, toStoreError, unreadable } from "./failure.ts";
import { hexDigest } from "../hash.ts";
import { REPLY_MARK } from "./names.ts";

const KEY_LOCKING = "#!lua flags=allow-key-locking\n";
/** After this many bodies of one script, the rest of a burst can count on the server having it. */
const MAX_BODIES = 32;

/**
 * The SDK sends all commands of one tick as one request. Cutting a larger burst into waves keeps each request well
 * under the size limit, and lets the store work on one wave while we read the answers to another.
 */
const WAVE = 100;

/** What is known of one database. It holds plain data only, so Workers may share it between requests. */
interface Known {
  /** Whether the server has taken the `allow-key-locking` flag so far. */
  keyLocking: boolean;
  scripts: Map<string, { hash?: string; bodies: number }>;
  /** The server's clock less `now()`, or a little under that. */
  offset?: number;
}

// By URL, so that a client made for each request still sends hashes.
const knownOf = new Map<unknown, Known>();

export interface CallOptions {
  /** The key that a failure is reported for. */
  key: string;
  /** Stops waiting for the answer. The request itself cannot be recalled. */
  signal?: AbortSignal;
  /** A deadline shorter than the usual one. */
  timeout?: number;
}

/** Calls one database through the user's client, with a deadline, and fails only with `LockStoreError`. */
export class Rest {
  declare readonly endpoint: Endpoint | undefined;
  /** Equal for two clients of one database. */
  declare readonly identity: unknown;
  declare readonly known: Known;
  #redis: RedisClient;
  #timeout: number;
  /** Scripts sent in this tick, which for the SDK lasts a few microtasks. */
  #burst = 0;

  constructor(redis: RedisClient, timeout: number) {
    this.#redis = redis;
    this.#timeout = timeout;
    this.endpoint = endpointOf(redis);
    this.identity = this.endpoint?.url ?? redis;
    this.known = knownOf.get(this.identity) ?? { keyLocking: true, scripts: new Map() };
    if (knownOf.size > 256) knownOf.clear();
    knownOf.set(this.identity, this.known);
  }

  /** Runs a script that ends with `reply(…)`, and gives that table. */
  async run<T>(script: string, keys: string[], args: unknown[], options: CallOptions): Promise<T & { now: number }> {
    const texts = args.map((arg) => typeof arg === "string" ? arg : JSON.stringify(arg));
    if (!this.#burst) Promise.resolve().then().then().then(() => this.#burst = 0);
    const wave = Math.floor(this.#burst++ / WAVE);
    const send = () => this.#evaluate(script, keys, texts);
    const reply = readMarked(await this.call(wave ? () => sleep(wave).then(send) : send, options));
    if (!reply) throw unreadable(options.key);
    if (typeof reply.now === "number") this.known.offset = reply.now - now();
    return reply as T & { now: number };
  }

  async call<T>(send: (redis: RedisClient) => Promise<T>, { key, signal, timeout }: CallOptions): Promise<T> {
    const ms = Math.min(timeout ?? Infinity, this.#timeout);
    try {
      return await within(send(this.#redis), ms, () => {
        throw new LockStoreError("timeout", key, new Error(`no answer within ${Math.round(ms)} ms`));
      }, signal);
    } catch (error) {
      signal?.throwIfAborted();
      throw toStoreError(error, key, this.endpoint?.authorization.split(" ")[1]);
    }
  }

  // The first use sends the body, which makes it one request even on a server that has never seen the script.
  async #evaluate(script: string, keys: string[], args: string[]): Promise<unknown> {
    const { keyLocking, scripts } = this.known;
    const entry = scripts.get(script) ?? scripts.set(script, { bodies: 0 }).get(script)!;
    const body = keyLocking ? KEY_LOCKING + script : script;
    try {
      if (entry.hash || entry.bodies++ >= MAX_BODIES) {
        try {
          return await this.#redis.evalsha(entry.hash ??= await hexDigest("SHA-1", body), keys, args);
        } catch (error) {
          if (!messageOf(error).includes("NOSCRIPT")) throw error;
        }
      }
      const result = await this.#redis.eval(body, keys, args);
      entry.hash ??= await hexDigest("SHA-1", body);
      return result;
    } catch (error) {
      if (!keyLocking || !/shebang|allow-key-locking|compiling script|near '#'/i.test(messageOf(error))) throw error;
      if (this.known.keyLocking) Object.assign(this.known, { keyLocking: false, scripts: new Map() });
      return this.#evaluate(script, keys, args);
    }
  }
}

/** An estimate of the server's clock that errs early. Before its first reply, our own clock has to do. */
export function serverTime({ known: { offset } }: Rest): number {
  return offset === undefined ? Date.now() : Math.floor(now() + offset);
}

/** Reads a script's reply, whether or not the SDK has parsed it. Anything else gives undefined. */
export function readMarked(reply: unknown): Record<string, unknown> | undefined {
  try {
    const value = typeof reply === "string" ? JSON.parse(reply) : reply;
    return isObject(value) && value[REPLY_MARK] === 1 ? value : undefined;
  } catch {
    return undefined;
  }
}

/** Lua has one kind of table, so an empty list may arrive as `{}`. */
export function list<T>(table: T[]): T[] {
  return Array.isArray(table) ? table : [];
}
