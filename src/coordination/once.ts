import { callable, type Check, checkOptions, duration } from "../check.ts";
import { LockBusyError, LockLostError } from "../errors.ts";
import { readValue, storeValue } from "../store/once.ts";
import { DAY, now } from "../time.ts";
import { type Engine, nullIfBusy, privateSettings, soleDatabase } from "../lock/engine.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import type { Lease } from "../lock/lease.ts";
import { fromJson, isKey, type LockOptions, rulesFor, type Settings, toJson } from "../lock/options.ts";

/** Options for {@linkcode Locker.once}. */
export interface OnceOptions
  extends
    Pick<LockOptions, "ttl" | "wait" | "renew" | "maxHold" | "signal" | "waitUntil" | "maxWaiters" | "meta" | "tags"> {
  /** How long the value is cached, in milliseconds. Default 60,000. */
  keep?: number;
}

const RULES: Record<keyof OnceOptions, Check> = {
  ...rulesFor("ttl", "wait", "renew", "maxHold", "signal", "waitUntil", "maxWaiters", "meta", "tags"),
  keep: duration(1, 365 * DAY),
};

export async function once<T>(
  engine: Engine,
  key: string,
  compute: (lease: Lease) => T | PromiseLike<T>,
  options: OnceOptions,
): Promise<T> {
  isKey("key", key);
  callable("compute", compute);
  const { keep = 60_000, ...given } = checkOptions(options, RULES);
  const database = soleDatabase(engine, "once");
  const settings = privateSettings(engine, given);
  const end = now() + settings.wait;
  const take = (terms: Partial<Settings>) =>
    engine.acquire([`once:${key}`], { ...settings, wait: Math.max(0, end - now()), ...terms });
  const read = () => readValue(database, key, settings.signal);

  /** Gives what is cached by now; failing that, an exclusive holder computes it. */
  const under = async (lease: HeldLease, exclusive: boolean) => {
    try {
      const cached = await read();
      if (cached !== null || !exclusive) return cached;
      const value = await compute(lease);
      const json = value === undefined ? "" : toJson("the computed value", value);
      lease.throwIfLost();
      if ((await lease.releaseWith({ step: storeValue(database, key, json, keep) })).outcome) return json;
      throw new LockLostError(lease.key, "the store no longer has it");
    } finally {
      await lease[Symbol.asyncDispose]();
    }
  };

  const obtain = async () => {
    const first = await take({ wait: 0, probe: true }).catch(nullIfBusy);
    // The others wait as readers, so that one release wakes them all. If there is still no value, they take turns.
    const json = await under(first ?? await take({ mode: "shared", limit: Infinity }), first !== null);
    try {
      return json ?? (await under(await take({}), true))!;
    } catch (error) {
      // The value may have come long before this caller's turn would have.
      const late = error instanceof LockBusyError ? await read() : null;
      if (late === null) throw error;
      return late;
    }
  };

  settings.signal?.throwIfAborted();
  return fromJson(await read() ?? await obtain());
}
