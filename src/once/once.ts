import { callable, type Check, checkOptions, duration, orFunction } from "../support/check.ts";
import { LockError, LockStoreError } from "../support/errors.ts";
import { fromJson, toWholeJson } from "../support/json.ts";
import { DAY, now } from "../support/time.ts";
import { type Engine, onThisPlatform, privateSettings, soleDatabase } from "../lock/engine.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import type { Lease } from "../lock/lease.ts";
import { isKey, type LockOptions, rulesFor } from "../lock/options.ts";
import { CachedValue } from "./cached_value.ts";
import { type OnceCall, thisMoment } from "./call.ts";
import { fallBackTogether, forgetFallback, obtainTogether, readTogether } from "./sharing.ts";

/** Options for {@linkcode Locker.once}. Times are milliseconds. */
export interface OnceOptions<T = unknown>
  extends
    Pick<LockOptions, "ttl" | "wait" | "renew" | "maxHold" | "signal" | "waitUntil" | "maxWaiters" | "meta" | "tags"> {
  /** How long the value is cached, or a function that tells from the value. Default 60,000. */
  keep?: number | { of(value: T): number }["of"];
  /** For this long after `keep`, callers get the old value at once, while one of them refreshes it. Default 0. */
  stale?: number;
  /** False treats a cached value as missing. It is not asked about a value that the caller waited for. */
  accept?(value: T): boolean;
  /**
   * How long to remember that `compute` threw. Meanwhile it is not called, and other callers get its message in a
   * `LockError` with the code `failed`. Default 0, with which the next caller computes.
   */
  keepError?: number;
  /** A fallback for when Redis fails. Concurrent callers in a process share its result, which is never stored. */
  onStoreError?(error: LockStoreError): T | PromiseLike<T>;
}

/** Computes a value. `previous` is the value that has gone stale or was not accepted. */
export type Compute<T> = (lease: Lease, previous: T | undefined) => T | PromiseLike<T>;

const RULES: Record<keyof OnceOptions, Check> = {
  ...rulesFor("ttl", "wait", "renew", "maxHold", "signal", "waitUntil", "maxWaiters", "meta", "tags"),
  keep: orFunction(duration(1, 365 * DAY)),
  stale: duration(0, 365 * DAY),
  accept: callable,
  keepError: duration(0, 365 * DAY),
  onStoreError: callable,
};

export async function once<T>(engine: Engine, key: string, compute: Compute<T>, options: OnceOptions<T>): Promise<T> {
  isKey("key", key);
  callable("compute", compute);
  const { keep = 60_000, stale = 0, keepError = 0, accept, onStoreError, ...given } = checkOptions(options, RULES);
  const cached = new CachedValue(soleDatabase(engine, "once"), key);
  const settings = onThisPlatform(privateSettings(engine, given));
  const maxWaiters = given.maxWaiters ?? engine.defaults.maxWaiters ?? Infinity;
  settings.signal?.throwIfAborted();

  let ownLease: HeldLease | undefined;
  const call: OnceCall = {
    engine,
    cached,
    settings,
    began: thisMoment(),
    end: maxWaiters ? now() + settings.wait : 0,
    maxWaiters,
    stale: Math.ceil(stale),
    keepError: Math.ceil(keepError),
    compute(lease, previous) {
      ownLease = lease;
      return compute(lease, fromJson<T>(previous));
    },
    keepFor: (json) => typeof keep === "function" ? keep(fromJson<T>(json)) : keep,
    accepts: ({ json, age }) => age === "new" || (age === "fresh" || age === "stale" && stale > 0) && isAccepted(json),
  };
  const isAccepted = (json: string) => !accept || Boolean(accept(fromJson<T>(json)));

  try {
    return fromJson<T>(await readOrObtain(call));
  } catch (error) {
    const cause = storeErrorBehind(error, ownLease);
    if (!cause || !onStoreError) throw error;
    const fallBack = async () => toWholeJson("what onStoreError gives", await onStoreError(cause));
    return fromJson<T>(await fallBackTogether(call, cause, fallBack));
  }
}

export async function forget(engine: Engine, key: string): Promise<boolean> {
  isKey("key", key);
  const cached = new CachedValue(soleDatabase(engine, "forget"), key);
  const existed = await cached.forget();
  forgetFallback(cached);
  return existed;
}

async function readOrObtain(call: OnceCall): Promise<string> {
  const found = await readTogether(call);
  const value = found && call.cached.decode(found);
  if (value && call.accepts(value)) return value.json;
  const answer = await obtainTogether(call);
  if (answer.status === "failure") throw new LockError("failed", call.cached.key, answer.message);
  return answer.value.json;
}

/** What `compute` throws is the app's own error, unless it is the loss of a lease that the store failed to renew. */
function storeErrorBehind(error: unknown, ownLease?: HeldLease): LockStoreError | undefined {
  if (ownLease && error !== ownLease.loss) return undefined;
  const cause = ownLease ? ownLease.loss?.cause : error;
  return cause instanceof LockStoreError ? cause : undefined;
}
