import { byteLength, callable, type Check, checkOptions, duration, outOfRange, text } from "../support/check.ts";
import { fromJson, toWholeJson } from "../support/json.ts";
import { engineOf, onThisPlatform, privateSettings, soleDatabase } from "../lock/engine.ts";
import { keepAlive } from "../lock/events.ts";
import type { Lease } from "../lock/lease.ts";
import { isKey, type LockOptions, rulesFor } from "../lock/options.ts";
import type { Locker } from "../locker.ts";
import { BurstState } from "./burst.ts";
import { DAY, ignore } from "../support/time.ts";
import { awaitBurst } from "./burst_wait.ts";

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
}

/**
 * Adds an item of at most 64 KiB of JSON to the key's burst. True in the one call that ran the burst, once it has.
 * False in the others, once a run has their item. A `signal` ends the wait, and leaves the item in the burst.
 *
 * @throws {unknown} The error of `run`, in the call that ran it.
 * @throws {LockStoreError} If the store did not answer. The item may have been added.
 */
export type Debounced<Item> = (
  key: string,
  item?: Item,
  options?: Pick<LockOptions, "signal" | "waitUntil">,
) => Promise<boolean>;

const LARGEST_ITEM = 65_536;

const RULES: Record<keyof DebounceOptions<unknown>, Check> = {
  ...rulesFor("ttl", "maxHold", "tags"),
  name: text(1, 100),
  quiet: duration(0, 7 * DAY),
  maxWait: duration(0, 70 * DAY),
  keep: duration(1, 365 * DAY),
  run: callable,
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
export function debounce<Item = unknown>(locker: Locker, options: DebounceOptions<Item>): Debounced<Item> {
  const { name, run, quiet, maxWait = 10 * quiet, keep = DAY / 24, ...terms } = checkOptions(options, RULES, [
    "name",
    "quiet",
    "run",
  ]);
  if (maxWait < quiet) outOfRange("maxWait", `at least quiet (${quiet}): ${maxWait}`);
  const engine = engineOf(locker);
  const database = soleDatabase(engine, "debounce");

  return async (key, item, given = {}) => {
    isKey("key", key);
    const json = toWholeJson("the item", item);
    if (byteLength(json) > LARGEST_ITEM) outOfRange("the item", "at most 64 KiB of JSON");
    const own = checkOptions(given, rulesFor("signal", "waitUntil"));
    const settings = onThisPlatform(privateSettings(engine, { ...terms, ...own, renew: true, wait: 0 }));
    settings.signal?.throwIfAborted();
    const burst = new BurstState(database, `${encodeURIComponent(name)}:${key}`, {
      quiet: Math.ceil(quiet),
      maxWait: Math.ceil(maxWait),
      keep: Math.ceil(keep),
    });

    const takePart = async () => {
      const turn = await awaitBurst(engine, burst, json, settings);
      if (!turn) return false;
      const { lease, taken } = turn;
      try {
        const items = (await burst.itemsOf(taken)).filter(Boolean).map((json) => fromJson<Item>(json));
        lease.throwIfLost();
        await run(items, { key, lease });
      } catch (error) {
        await lease.end(burst.end("failed")).catch(ignore);
        throw error;
      }
      await lease.end(burst.end("succeeded")).catch(ignore);
      lease.throwIfLost();
      return true;
    };
    const ran = takePart();
    keepAlive(settings.waitUntil, ran.catch(ignore));
    return await ran;
  };
}
