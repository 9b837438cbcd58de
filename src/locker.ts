import { boolean, callable, type Check, checkOptions, expect, outOfRange } from "./support/check.ts";
import { type Latch, latch, type LatchOptions } from "./latch/latch.ts";
import { type Compute, forget, once, type OnceOptions } from "./once/once.ts";
import { attachEngine, Engine, nullIfBusy, type ResumeOptions, runUnder } from "./lock/engine.ts";
import { LockBusyError } from "./lock/errors.ts";
import type { LockListener } from "./lock/events.ts";
import type { LeaseHandle } from "./lock/handle.ts";
import {
  force,
  forceEach,
  type ForceReleaseOptions,
  interrupt,
  type InterruptOptions,
  inUse,
  type ListOptions,
  type LockInfo,
  toInfo,
} from "./lock/inspection.ts";
import type { Lease } from "./lock/lease.ts";
import {
  isKey,
  isKeySource,
  type Keys,
  LOCK_RULES,
  type LockOptions,
  POOL_RULES,
  type PoolOptions,
  toKeys,
} from "./lock/options.ts";
import type { RedisClient } from "./redis/client.ts";
import { CONNECTION_RULES, type ConnectionOptions, Database, isClient } from "./redis/database.ts";

/** Options for a {@linkcode Locker}. Its lock options are the defaults of its calls. */
export interface LockerOptions extends LockOptions, ConnectionOptions {
  /** An `@upstash/redis` client; or several, of independent databases, to need a majority of them (Redlock). */
  redis: RedisClient | readonly RedisClient[];
  /** Hears what happens to this Locker's locks. */
  onEvent?: LockListener | readonly LockListener[];
  /** With `push: false`, waiters open no wake-up stream, and poll instead. Default true. */
  push?: boolean;
}

/** Options for {@linkcode Locker.wrap}. */
export interface WrapOptions<Args extends unknown[], Busy = never> extends LockOptions {
  /** The key, or a function from the call's arguments to it. If that gives null, the call runs without the lock. */
  key: Keys | ((...args: Args) => Keys | null | PromiseLike<Keys | null>);
  /** Gives the call's result if the key is busy, in place of the error. */
  onBusy?: (error: LockBusyError, ...args: Args) => Busy;
}

/** The type of a wrapped function: an async one's own, or else the same with a promise for its result. */
export type Wrapped<Fn extends (...args: never[]) => unknown> = ReturnType<Fn> extends Promise<unknown> ? Fn
  : (this: ThisParameterType<Fn>, ...args: Parameters<Fn>) => Promise<Awaited<ReturnType<Fn>>>;

const eachOf = (check: Check): Check => (name, value) => [value].flat().forEach((item) => check(name, item));
const RULES = { ...LOCK_RULES, ...CONNECTION_RULES, redis: eachOf(isClient), onEvent: eachOf(callable), push: boolean };

/**
 * Takes leases on keys in an Upstash Redis database. Making one does no I/O, so it can live at module scope
 * or be made for each request.
 *
 * Every method throws `TypeError` or `RangeError` for a bad argument, before any request, and `LockStoreError`
 * when the store gives no usable answer.
 *
 * @example
 * ```ts
 * import { Redis } from "@upstash/redis";
 * import { Locker } from "edge-lock";
 *
 * const locker = new Locker({ redis: Redis.fromEnv() });
 * const fence = await locker.withLock("order:42", (lease) => lease.fence);
 * ```
 */
export class Locker {
  #engine: Engine;

  /**
   * Checks the options, and sends nothing.
   *
   * @throws {RangeError} If `redis` lists no database, or one twice.
   */
  constructor(options: LockerOptions) {
    const { redis, prefix, requestTimeout, push, onEvent = [], ...defaults } = checkOptions(options, RULES, ["redis"]);
    const databases = [redis].flat().map((client) => new Database(client, { prefix, requestTimeout, push }));
    if (!databases.length) outOfRange("redis", "at least one client");
    const { size } = new Set(databases.map(({ rest }) => rest.identity));
    if (size < databases.length) outOfRange("redis", "different databases, not one twice");
    this.#engine = new Engine(databases, defaults, [onEvent].flat());
    if (databases.length > 1) this.#engine.settings();
    attachEngine(this, this.#engine);
  }

  /**
   * Waits its turn, and takes the key; or all of several keys, in one step.
   *
   * @throws {LockBusyError} If its turn did not come within `wait`.
   * @throws {LockInterruptedError} If it is `interruptible`, and was interrupted while it waited.
   * @throws {LockDeadlockError} If its `owner` would wait for itself.
   */
  async acquire(key: Keys, options?: LockOptions): Promise<Lease> {
    return await this.#engine.acquire(toKeys(key), this.#engine.settings(options));
  }

  /** As `acquire`, but gives null when the key is busy, and waits only if this call sets `wait`. */
  async tryAcquire(key: Keys, options: LockOptions = {}): Promise<Lease | null> {
    const settings = { ...this.#engine.settings(options), wait: options.wait ?? 0 };
    return await this.#engine.acquire(toKeys(key), settings).catch(nullIfBusy);
  }

  /**
   * Takes any `count` of the candidates, and the keys in `also`, in one step. `lease.keys` says which.
   *
   * @throws {LockBusyError} If too few came free within `wait`.
   */
  async acquireAny(candidates: readonly string[], options: PoolOptions = {}): Promise<Lease> {
    expect(Array.isArray(candidates), "candidates", "an array of keys");
    const { count = 1, also = [], ...rest } = checkOptions(options, { ...POOL_RULES, also: eachOf(isKey) });
    const fixed = [...new Set([also].flat())];
    const pool = toKeys(candidates);
    if (pool.some((key) => fixed.includes(key))) outOfRange("also", "keys that are not among the candidates");
    const wanted = { count: count + fixed.length, also: fixed.length };
    return await this.#engine.acquire(toKeys([...pool, ...fixed]), this.#engine.settings(rest), wanted);
  }

  /**
   * Runs `work` under the lock, and gives its value. An error of the work's own is thrown as it is.
   *
   * @throws {LockBusyError} If its turn did not come within `wait`.
   * @throws {LockLostError} If the work succeeded, but the lease lapsed meanwhile.
   */
  async withLock<T>(key: Keys, work: (lease: Lease) => T | PromiseLike<T>, options?: LockOptions): Promise<T> {
    callable("work", work);
    return await runUnder(await this.#engine.acquire(toKeys(key), this.#engine.settings(options)), work);
  }

  /** Makes a function that runs `fn` under its lock, with the same `this` and arguments. Throws as `withLock` does. */
  wrap<Fn extends (...args: never[]) => unknown>(fn: Fn, options: WrapOptions<Parameters<Fn>>): Wrapped<Fn>;
  /** With `onBusy`, the function may also give what that gives. */
  wrap<Fn extends (...args: never[]) => unknown, Busy>(
    fn: Fn,
    options: WrapOptions<Parameters<Fn>, Busy>,
  ): (this: ThisParameterType<Fn>, ...args: Parameters<Fn>) => Promise<Awaited<ReturnType<Fn> | Busy>>;
  wrap(fn: (...args: never[]) => unknown, options: WrapOptions<never[], unknown>): unknown {
    const engine = this.#engine;
    callable("fn", fn);
    const { key, onBusy, ...rest } = checkOptions(options, { ...LOCK_RULES, key: isKeySource, onBusy: callable }, [
      "key",
    ]);
    const settings = engine.settings(rest);
    return async function (this: unknown, ...args: never[]) {
      const keys = typeof key === "function" ? await key(...args) : key;
      if (keys === null) return await fn.apply(this, args);
      let lease;
      try {
        lease = await engine.acquire(toKeys(keys), settings);
      } catch (error) {
        if (onBusy && error instanceof LockBusyError) return await onBusy.call(this, error, ...args);
        throw error;
      }
      return await runUnder(lease, () => fn.apply(this, args));
    };
  }

  /**
   * Takes over a lease from its handle, and renews it.
   *
   * @throws {LockLostError} If the lease has ended, or a single-use handle has been resumed before.
   */
  resume(handle: LeaseHandle, options: ResumeOptions = {}): Promise<Lease> {
    return this.#engine.resume(handle, options);
  }

  /**
   * Gives the value cached for `key`. If there is none, one caller computes it while the others wait, and all get it
   * as JSON carries it. An error of `compute` goes to its own caller, and another takes over unless `keepError` is set.
   * A value of over 7 MiB is returned, but not cached.
   *
   * @throws {LockError} With the code `failed`, if another caller's `compute` threw and its error is kept.
   * @throws {TypeError} If JSON would drop part of the value, such as a Map's entries.
   * @throws {LockBusyError} If no value came within `wait`.
   * @throws {LockLostError} If this caller computed, but lost its lease first. Its value is not stored.
   */
  once<T>(key: string, compute: Compute<T>, options: OnceOptions<T> = {}): Promise<T> {
    return once(this.#engine, key, compute, options);
  }

  /**
   * Deletes the value that `once` has cached, and says whether there was one. It also clears a kept error, and a
   * computation in flight is not stored. No call that begins afterwards gets the old value, unless a replica lags.
   */
  forget(key: string): Promise<boolean> {
    return forget(this.#engine, key);
  }

  /** Names a latch, which opens when `count` different ids have been counted. This sends nothing. */
  latch(key: string, options: LatchOptions): Latch {
    return latch(this.#engine, key, options);
  }

  /** Says who holds `key` and who waits for it. It changes nothing. */
  async inspect(key: string): Promise<LockInfo> {
    isKey("key", key);
    return toInfo((await this.#engine.store.inspect([key]))[0]);
  }

  /** Inspects each key that is held or waited for, once, in no set order. */
  async *list(options: ListOptions = {}): AsyncGenerator<LockInfo, void, undefined> {
    for await (const batch of inUse(this.#engine.store, options)) yield* batch.map(toInfo);
  }

  /**
   * Asks the key's interruptible holders and waiters to stop, and says whether there was any. A waiter's call rejects
   * with `LockInterruptedError`. A holder's signal aborts with it, and the holder keeps the lock until it has stopped
   * or its `grace` is over. Nobody who comes later is interrupted.
   *
   * @throws {RangeError} On a Locker over several databases.
   */
  interrupt(key: string, options: InterruptOptions = {}): Promise<boolean> {
    return interrupt(this.#engine, key, options);
  }

  /**
   * Ends every lease and cooldown on `key`, or only those of the holder with `fence`, hands it to the next waiter, and
   * says whether there was any. A holder that is still running does not find out until its next renewal: to stop one,
   * use `interrupt`.
   */
  async forceRelease(key: string, options: ForceReleaseOptions = {}): Promise<boolean> {
    return (await force(this.#engine.store, key, options)).released;
  }

  /** Does `forceRelease` on each key that `list` gives, and says how many were held. `prefix: ""` means all. */
  async clear(options: Required<ListOptions>): Promise<number> {
    expect(options?.prefix !== undefined, "prefix", 'given; "" clears every lock');
    const { store } = this.#engine;
    let count = 0;
    for await (const batch of inUse(store, options)) {
      count += await forceEach(store, batch.map(({ key }) => key));
    }
    return count;
  }
}
