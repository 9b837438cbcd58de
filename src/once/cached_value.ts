import { byteLength } from "../support/check.ts";
import { quickHash } from "../support/hash.ts";
import { uncachedFetch } from "../support/runtime.ts";
import type { Source } from "../redis/channels.ts";
import type { Database } from "../redis/database.ts";
import { unreadable } from "../redis/failure.ts";
import type { Step } from "../lock/store/protocol.ts";
import { redisStore, runOnLock } from "../lock/store/redis_store.ts";
import { ONCE_BEGIN, ONCE_END, ONCE_FORGET, ONCE_LOOK } from "../generated/once.ts";

/** Not JSON, so that the SDK leaves `"42"` and `null` as they were stored. */
const MARK = "edge-lock/1 ";
/** In base64, this is just under Upstash's 10 MB a request or reply. */
const LARGEST = 7 * 2 ** 20;

/** A value that the store has. It is `new` if its computation ended while the caller waited. */
export interface Found {
  text: string;
  /** Names its computation. A plain read does not tell. */
  id?: string;
  age: "new" | "fresh" | "stale" | "expired";
}

/** A value as its JSON, which is "" for undefined. */
export interface Value {
  json: string;
  age: Found["age"];
}

/** What a caller knows of the key. Computations are named by the ids of their leases. */
export interface Acquaintance {
  /** The last computation that stored a value, and whether the caller refused that value. */
  known?: string;
  rejected?: true;
  /** The computation that the caller saw running. */
  awaited?: string;
}

/** What `begin` decides without a lease. A `failure` is a kept error's message, as JSON. */
export type Verdict = Found | { failure: string };

/** What `begin` tells with a grant or a refusal: the last computation, the one in the way, and any old value. */
export type Outcome = { id: string; running?: string } & (Found | { text?: undefined });

export type Announcement = { news?: Found };

/** One key's cached value. lua/lib/cache.lua gives the format. */
export class CachedValue {
  readonly lockKey: string;
  /** The value's Redis key. */
  readonly name: string;
  #keys: string[];

  constructor(readonly database: Database, readonly key: string) {
    this.lockKey = `once:${key}`;
    this.name = database.name("value", key);
    this.#keys = [this.name, database.name("note1", key), database.name("copy1", key)];
  }

  /** One command, which a replica that lags may answer. Next.js may cache a plain read, so there it is a script. */
  async read(signal?: AbortSignal): Promise<Found | undefined> {
    if (uncachedFetch()) return (await this.look({}, signal)).news;
    const text = await this.database.rest.call((redis) => redis.get(this.name), { key: this.key, signal });
    return text === null ? undefined : { text: text as string, age: "fresh" };
  }

  look(caller: Acquaintance, signal?: AbortSignal): Promise<{ news?: Found; mustWait?: boolean }> {
    const keys = [...this.#keys, this.database.name("lock", this.lockKey)];
    return this.database.rest.run(ONCE_LOOK, keys, [caller], { key: this.key, signal });
  }

  begin(caller: Acquaintance, stale: number): Step {
    return { script: ONCE_BEGIN, keys: this.#keys, args: [{ ...caller, stale }] };
  }

  /**
   * Gives nothing for a value that is too large. As with `giveUp`, the outcome is false if the computation was forgotten
   * or its lease was gone.
   */
  store(json: string, terms: { keep: number; stale: number }): Step | undefined {
    // A request carries the text inside JSON, where each quote and backslash takes two bytes.
    const size = () => byteLength(json) + json.length - json.replace(/["\\]/g, "").length;
    return json.length * 3 <= LARGEST || size() <= LARGEST ? this.#end(terms, MARK + json) : undefined;
  }

  /** For a computation that gave nothing to store. `restFor` puts off the next refresh. */
  giveUp(restFor?: number, failure?: { keepError: number; message: string }): Step {
    // As JSON, since cjson refuses text that is not well formed.
    return this.#end({ restFor, ...failure, message: failure && JSON.stringify(failure.message) }, "");
  }

  /** Has the waiters look again. */
  async wakeWaiters(): Promise<void> {
    const nobody = { keys: [this.lockKey], token: crypto.randomUUID(), fence: 0 };
    await redisStore(this.database).release(nobody, { step: this.giveUp(), keepsLease: true });
  }

  async forget(): Promise<boolean> {
    const marker = this.database.newMarker();
    const step = { script: ONCE_FORGET, keys: [...this.#keys, marker], args: [] };
    return (await runOnLock<{ existed: boolean }>(this.database, this.lockKey, step)).existed;
  }

  announcements(): Source<Announcement> | undefined {
    return this.database.channels?.broadcasts(quickHash(this.name));
  }

  decode({ text, age }: Found): Value {
    if (typeof text !== "string" || !text.startsWith(MARK)) throw unreadable(this.key);
    return { json: text.slice(MARK.length), age };
  }

  #end(terms: object, text: string): Step {
    return { script: ONCE_END, keys: this.#keys, args: [{ ...terms, channel: quickHash(this.name) }, text] };
  }
}
