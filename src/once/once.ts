import { callable, type Check, checkOptions, duration, orFunction } from "../support/check.ts";
import { LockBusyError } from "../support/errors.ts";
import { fromJson } from "../support/json.ts";
import { type Engine, onThisPlatform, privateSettings, soleDatabase } from "../lock/engine.ts";
import type { Lease } from "../lock/lease.ts";
import { isKey, type LockOptions, rulesFor } from "../lock/options.ts";
import { CachedValue, type Found } from "./cached_value.ts";
import { perScope } from "../redis/scope.ts";
import { DAY, now } from "../support/time.ts";
import { Flight } from "./flight.ts";
import type { OnceCall, Value } from "./call.ts";
import { obtain } from "./obtain.ts";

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
}

/** Computes a value. `previous` is the value that has gone stale or was not accepted. */
export type Compute<T> = (lease: Lease, previous: T | undefined) => T | PromiseLike<T>;

const RULES: Record<keyof OnceOptions, Check> = {
  ...rulesFor("ttl", "wait", "renew", "maxHold", "signal", "waitUntil", "maxWaiters", "meta", "tags"),
  keep: orFunction(duration(1, 365 * DAY)),
  stale: duration(0, 365 * DAY),
  accept: callable,
};

const readsOf = perScope<Flight<Found | undefined>>();
const missesOf = perScope<Flight<Value>>();

export async function once<T>(engine: Engine, key: string, compute: Compute<T>, options: OnceOptions<T>): Promise<T> {
  isKey("key", key);
  callable("compute", compute);
  const { keep = 60_000, stale = 0, accept, ...given } = checkOptions(options, RULES);
  const cached = new CachedValue(soleDatabase(engine, "once"), key);
  const settings = onThisPlatform(privateSettings(engine, given));
  const maxWaiters = given.maxWaiters ?? engine.defaults.maxWaiters ?? Infinity;
  settings.signal?.throwIfAborted();

  const call: OnceCall = {
    engine,
    cached,
    settings,
    end: maxWaiters ? now() + settings.wait : 0,
    stale: Math.ceil(stale),
    compute: (lease, previous) => compute(lease, fromJson<T>(previous)),
    keepFor: (json) => typeof keep === "function" ? keep(fromJson<T>(json)) : keep,
    accepts: ({ json, age }) => age === "new" || (age === "fresh" || age === "stale" && stale > 0) && isAccepted(json),
  };
  const isAccepted = (json: string) => !accept || Boolean(accept(fromJson<T>(json)));

  const found = await readTogether(cached, settings.signal);
  const value = found && { json: cached.jsonOf(found), age: found.age };
  return fromJson<T>((value && call.accepts(value) ? value : await obtainTogether(call, maxWaiters)).json);
}

export async function forget(engine: Engine, key: string): Promise<boolean> {
  isKey("key", key);
  const cached = new CachedValue(soleDatabase(engine, "forget"), key);
  const existed = await cached.forget();
  // What these have read may be from before.
  for (const flightsOf of [readsOf, missesOf]) {
    flightsOf(cached.database).get(cached.name)?.end({ status: "abandoned" });
  }
  return existed;
}

async function readTogether(cached: CachedValue, signal?: AbortSignal): Promise<Found | undefined> {
  const reads = readsOf(cached.database);
  while (reads.has(cached.name)) {
    const landing = await reads.get(cached.name)!.follow(Infinity, signal);
    if (landing?.status === "landed") return landing.value;
    if (landing?.status === "failed") throw landing.error;
  }
  return await new Flight(reads, cached.name).lead(() => cached.read(signal));
}

async function obtainTogether(call: OnceCall, maxWaiters: number): Promise<Value> {
  const { engine, cached, settings, end } = call;
  const misses = missesOf(cached.database);
  for (let flight; (flight = misses.get(cached.name));) {
    const landing = await flight.follow(flight.size < maxWaiters ? end : 0, settings.signal);
    if (landing?.status === "landed" && call.accepts(landing.value)) return landing.value;
    if (landing?.status === "failed") throw landing.error;
    if (landing) continue;
    const error = new LockBusyError(cached.lockKey, { retryAfter: 1_000, holders: 1, waiters: flight.size });
    engine.emitter([cached.lockKey], settings)({ type: "busy", error });
    throw error;
  }
  const flight = new Flight(misses, cached.name);
  return await flight.lead(() => obtain(call, flight));
}
