import {
  byteLength,
  callable,
  type Check,
  checkOptions,
  duration,
  expect,
  outOfRange,
  text,
  whole,
} from "../support/check.ts";
import { deferred } from "../support/inbox.ts";
import { toWholeJson } from "../support/json.ts";
import { DAY, ignore, now, within } from "../support/time.ts";
import { engineOf, onThisPlatform, privateSettings, soleDatabase } from "../lock/engine.ts";
import { keepAlive } from "../lock/events.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import type { Lease } from "../lock/lease.ts";
import { isKey, type LockOptions, rulesFor } from "../lock/options.ts";
import type { Locker } from "../locker.ts";
import { BurstState } from "./burst.ts";
import { type BurstCall, REPORT_AFTER, takePart } from "./runner.ts";

/** Options for {@linkcode debounce}. Times are milliseconds. */
export interface DebounceOptions<Item> extends Pick<LockOptions, "ttl" | "maxHold" | "tags"> {
  /** Names the bursts in Redis. */
  name: string;
  /** A burst runs this long after its last call. */
  quiet: number;
  /** Or this long after its first, if calls keep coming. Default: ten times `quiet`. */
  maxWait?: number;
  /** How long the items of a run that failed are kept for the key's next run. Default one hour. */
  keep?: number;
  /** Gets the burst's items in order of arrival. A call without an item adds none. */
  run: (items: Item[], context: { key: string; lease: Lease }) => unknown;
  /** How many failed or crashed runs an item gets before `onGiveUp` has it. From 1 to 1,000. Default: no limit. */
  attempts?: number;
  /**
   * Gets the items that have no attempt left, and the last run's error. They leave the burst once it returns, and the
   * items that remain then run. It is given together with `attempts`.
   */
  onGiveUp?: (items: Item[], error: unknown, context: { key: string }) => unknown;
}

/**
 * Adds an item of at most 64 KiB of JSON to the key's burst. True in the one call that ran the burst, once it has.
 * False in the others, once a run has their item or it is cancelled. A `signal` ends the wait, and leaves the item in
 * the burst.
 *
 * @throws {unknown} The error of `run`, in the call that ran it.
 * @throws {LockStoreError} If the store did not answer. The item may have been added.
 */
export type Debounced<Item> = (
  key: string,
  item?: Item,
  options?: Pick<LockOptions, "signal" | "waitUntil">,
) => Promise<boolean>;

/** What {@linkcode debounce} gives. Both methods work from any process. */
export interface Debouncer<Item> extends Debounced<Item> {
  /**
   * Ends the burst's wait, and resolves when a run has taken its items and any that failed runs left. It says
   * whether there were any. If their callers have gone, the run is this process's, and its error is an `error` event.
   *
   * @throws {LockStoreError} If the store did not answer.
   */
  flush(key: string, options?: Pick<LockOptions, "signal" | "waitUntil">): Promise<boolean>;
  /**
   * Drops the key's items that no run has, and says whether there were any. Their callers get false.
   *
   * @throws {LockStoreError} If the store did not answer. The items may have been dropped.
   */
  cancel(key: string): Promise<boolean>;
}

const LARGEST_ITEM = 65_536;

const RULES: Record<keyof DebounceOptions<unknown>, Check> = {
  ...rulesFor("ttl", "maxHold", "tags"),
  name: text(1, 100),
  quiet: duration(0, 7 * DAY),
  maxWait: duration(0, 70 * DAY),
  keep: duration(1, 365 * DAY),
  run: callable,
  attempts: whole(1, 1_000),
  onGiveUp: callable,
};

/**
 * Gathers the calls with one key, from all instances, and runs once for all of them when they have gone quiet.
 * Runs on one key never overlap. If a run throws or its process crashes, its items lead the key's next run.
 *
 * @example
 * ```ts
 * import { Redis } from "@upstash/redis";
 * import { debounce, Locker } from "edge-lock";
 *
 * const reply = debounce(new Locker({ redis: Redis.fromEnv() }), {
 *   name: "reply",
 *   quiet: 1_000,
 *   run: (messages: string[], { key }) => console.log(key, messages),
 * });
 * await reply("chat:7", "hello");
 * ```
 *
 * @throws {TypeError | RangeError} For a bad option, or a Locker over several databases.
 */
export function debounce<Item = unknown>(locker: Locker, options: DebounceOptions<Item>): Debouncer<Item> {
  const checked = checkOptions(options, RULES, ["name", "quiet", "run"]);
  const { name, run, quiet, maxWait = 10 * quiet, keep = DAY / 24, attempts, onGiveUp, ...lockOptions } = checked;
  if (maxWait < quiet) outOfRange("maxWait", `at least quiet (${quiet}): ${maxWait}`);
  expect(!attempts === !onGiveUp, "attempts and onGiveUp", "given together");
  const engine = engineOf(locker);
  const database = soleDatabase(engine, "debounce");
  const terms = { quiet: Math.ceil(quiet), maxWait: Math.ceil(maxWait), keep: Math.ceil(keep), attempts };

  const burstOf = (key: string) => {
    isKey("key", key);
    return new BurstState(database, `${encodeURIComponent(name)}:${key}`, terms);
  };

  const callFor = (key: string, given: Pick<LockOptions, "signal" | "waitUntil"> = {}): BurstCall => {
    const burst = burstOf(key);
    const own = checkOptions(given, rulesFor("signal", "waitUntil"));
    return {
      engine,
      burst,
      settings: onThisPlatform(privateSettings(engine, { ...lockOptions, ...own, renew: true, wait: 0 })),
      key,
      attempts: attempts ?? Infinity,
      run: (items, lease) => run(items as Item[], { key, lease }),
      onGiveUp: (items, error) => onGiveUp?.(items as Item[], error, { key }),
    };
  };

  const debounced: Debounced<Item> = async (key, item, given) => {
    const call = callFor(key, given);
    const json = toWholeJson("the item", item);
    if (byteLength(json) > LARGEST_ITEM) outOfRange("the item", "at most 64 KiB of JSON");
    const { burst, settings: { signal, waitUntil } } = call;
    signal?.throwIfAborted();
    const started = now();
    const ran = burst.add(json, signal).then((place) => takePart(call, place, now() - started));
    keepAlive(waitUntil, ran.catch(ignore));
    return await ran;
  };
  const methods: Pick<Debouncer<Item>, "flush" | "cancel"> = {
    flush: async (key, given) => await flush(callFor(key, given)),
    cancel: async (key) => await burstOf(key).cancel(),
  };
  return Object.assign(debounced, methods);
}

/** Says whether there was anything to run. A run of this caller's own goes on in the background. */
async function flush(call: BurstCall): Promise<boolean> {
  const { burst, settings: { signal, waitUntil } } = call;
  signal?.throwIfAborted();
  const started = now();
  const place = await within(burst.flush(), Infinity, () => undefined, signal);
  if (!place) return false;

  const running = deferred<void>();
  let ownLease: HeldLease | undefined;
  const run: BurstCall["run"] = (items, lease) => {
    ownLease = lease;
    running.resolve();
    return call.run(items, lease);
  };
  const ended = takePart({ ...call, run }, place, now() - started).then(ignore, (error) => {
    if (!ownLease) throw error;
    ownLease.report(error);
  });
  keepAlive(waitUntil, ended.catch(ignore));
  // As for any caller, a short run has ended by the time that it hears of it.
  await Promise.race([ended, running.promise.then(() => within(ended, REPORT_AFTER, ignore))]);
  return true;
}
