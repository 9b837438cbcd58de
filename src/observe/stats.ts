import { STATS_ADD, STATS_READ } from "../generated/observe.ts";
import { callable, checkOptions, duration, expect, text } from "../support/check.ts";
import type { LockListener } from "../lock/events.ts";
import type { RedisClient } from "../redis/client.ts";
import { CONNECTION_RULES, type ConnectionOptions, Database, isClient } from "../redis/database.ts";
import { list } from "../redis/reply.ts";
import { DAY, ignore, sleep } from "../support/time.ts";
import { ending } from "./listeners.ts";

/** Options for {@linkcode UsageStats}. */
export interface UsageStatsOptions extends ConnectionOptions {
  /** The database that keeps the counters. */
  redis: RedisClient;
  /** How long a tag's counters outlive its last use, in milliseconds. Default 30 days. */
  keep?: number;
  /** Hears of an addition that did not reach the store. It is not tried again. */
  onError?: (error: unknown) => void;
}

/** What has been added up. Times are milliseconds. */
export interface UsageTotals {
  /** Calls that asked for a lease, including those that were cancelled, interrupted or failed. */
  requests: number;
  /** Calls that got one. */
  grants: number;
  /** Calls that found the key busy. */
  refusals: number;
  /** Time spent asking. */
  waited: number;
  /** Time spent holding. */
  held: number;
}

const RULES = { ...CONNECTION_RULES, redis: isClient, keep: duration(1_000, 3_650 * DAY), onError: callable };
const isTag = text(1, 256);
const CALL = { key: "stats" };

/**
 * Adds up lock usage in Redis, by the `tags` of each call. No lock waits for it.
 *
 * @example
 * ```ts
 * import { Redis } from "@upstash/redis";
 * import { Locker, UsageStats } from "edge-lock";
 *
 * const redis = Redis.fromEnv();
 * const stats = new UsageStats({ redis });
 * const locker = new Locker({ redis, onEvent: stats.listener });
 * await locker.withLock("report", () => {}, { tags: { team: "billing" } });
 * await stats.flush();
 * console.log(await stats.totals("team", "billing"));
 * ```
 */
export class UsageStats {
  #database: Database;
  #pending = new Set<Promise<void>>();
  /** Give this to a Locker's `onEvent`. */
  readonly listener: LockListener;

  /** Checks the options, and sends nothing. */
  constructor(options: UsageStatsOptions) {
    const { redis, keep = 30 * DAY, onError = ignore, ...connection } = checkOptions(options, RULES, ["redis"]);
    this.#database = new Database(redis, connection);
    this.listener = (event) => {
      const part = ending(event);
      if (!part) return;
      const result = event.type === "acquired" ? "grants" : event.type === "busy" ? "refusals" : "others";
      const amounts: Record<string, number> = part === "wait"
        ? { [result]: 1, waited: event.waited }
        : { held: event.held };
      // After a turn of the event loop, or the SDK would put this in one pipeline with the lock's next request.
      const added: Promise<void> = sleep(0)
        .then(() => this.#add(`${event.id}:${part}`, event.tags, amounts, Math.ceil(keep)))
        .catch(onError).catch(ignore).then(() => void this.#pending.delete(added));
      this.#pending.add(added);
      return added;
    };
  }

  /** Waits for the additions that are on their way. Call it before a script exits. */
  async flush(): Promise<void> {
    await Promise.all(this.#pending);
  }

  /** The names of the tags in use, sorted. */
  async tags(): Promise<string[]> {
    return (await this.#read("tags", "SMEMBERS")).sort();
  }

  /** The values that `tag` has had, sorted. */
  async values(tag: string): Promise<string[]> {
    isTag("tag", tag);
    const fields = await this.#read(`tag:${tag}`, "HKEYS");
    return [...new Set(fields.map((field) => field.slice(field.indexOf(":") + 1)))].sort();
  }

  /** The totals for one value of a tag, or without arguments, for everything. */
  async totals(...of: [] | [tag: string, value: string]): Promise<UsageTotals> {
    const [tag = "", value = ""] = of;
    if (of.length) isTag("tag", tag);
    expect(!of.length || typeof of[1] === "string", "value", "a string");
    const fields = ["grants", "refusals", "others", "waited", "held"].map((counter) => `${counter}:${value}`);
    const [grants, refusals, others, waited, held] = (await this.#read(`tag:${tag}`, "HMGET", ...fields)).map(Number);
    return { requests: grants + refusals + others, grants, refusals, waited, held };
  }

  /** lua/stats_add.lua gives the format. */
  async #add(id: string, tags: Record<string, string>, amounts: Record<string, number>, keep: number): Promise<void> {
    const pairs = [["", ""], ...Object.entries(tags)];
    const keys = this.#names(`added:${id}`, "tags", ...pairs.map(([tag]) => `tag:${tag}`));
    await this.#database.rest.run(STATS_ADD, keys, [pairs, amounts, keep], CALL);
  }

  async #read(key: string, ...command: string[]): Promise<string[]> {
    const { items } = await this.#database.rest.run<{ items: string[] }>(STATS_READ, this.#names(key), [command], CALL);
    return list(items);
  }

  #names(...keys: string[]): string[] {
    return keys.map((key) => this.#database.name("stats1", key));
  }
}
