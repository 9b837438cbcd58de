import {
  boolean,
  callable,
  type Check,
  checkOptions,
  duration,
  expect,
  isObject,
  oneOf,
  orFunction,
  safeInteger,
  text,
  whole,
} from "../support/check.ts";
import type { Lease } from "../lock/lease.ts";
import { type Keys, type LockOptions, rulesFor, toKeys } from "../lock/options.ts";
import { DAY } from "../support/time.ts";
import type { PauseTime } from "../support/pause.ts";

/** What a job's `run` is given. */
export interface JobContext {
  /** The lease on the job's key. It is lost, too, if one of the job's `locks` is. */
  lease: Lease;
  /** 1, plus the number of failures so far. Deferrals do not count. */
  attempt: number;
  /** The envelope's id, the same on every attempt. */
  id: string;
  /**
   * Ends this run by throwing, pauses the job, and defers the envelope without counting a failure.
   * A missing or unreadable time pauses for a minute.
   */
  pause(time?: PauseTime | null): never;
}

/** At most `limit` runs start in a window, which opens with its first run and lasts `per` milliseconds. */
export interface RateWindow<Args> {
  /** Runs in one window. */
  limit: number;
  /** The window's length. */
  per: number;
  /** Gives each of its values a window of its own. Default: one for the whole job. */
  key?: (args: Args) => unknown;
}

/** When a failed job runs again. Give `delays`, or `retries` for exponential back-off. */
export interface RetryOptions<Args> {
  /** The delay before each retry. The job fails for good when they are used up. */
  delays?: readonly number[];
  /** How many retries to make, with exponential back-off. */
  retries?: number;
  /** The first back-off. Each is twice the last, and a random part of up to half is taken off. Default 1,000. */
  backoff?: number;
  /** The longest back-off. Default one hour. */
  maxDelay?: number;
  /** Which errors are retried. Default: all. */
  on?: (error: unknown) => boolean;
  /** Gives the arguments of the next attempt. The job's key stays as it was. */
  args?: (args: Args, error: unknown, attempt: number) => Args;
}

/** Options for {@linkcode defineJob}. Times are milliseconds. */
export interface JobOptions<Args, Result> extends Pick<LockOptions, "ttl" | "maxHold" | "cooldown" | "tags"> {
  /** Names the job in envelopes and in Redis. */
  name: string;
  /** The work. */
  run: (args: Args, context: JobContext) => Result | PromiseLike<Result>;
  /** Picks the arguments that make two jobs the same. It must not give undefined. Default: all of them. */
  key?: (args: Args) => unknown;
  /** How many jobs of one key run at once. Default 1. */
  concurrency?: number;
  /** Ordinary lock keys that are held too while the job runs. */
  locks?: Keys | ((args: Args) => Keys);
  /** Refuses to enqueue a key that is already queued, until that job starts or has ended for good. */
  unique?: "until-start" | "until-done";
  /** How long `unique` refuses a key whose job has gone missing. Default one hour. */
  uniqueFor?: number;
  /** Runs the jobs of one key in the order enqueued. It needs a `concurrency` of 1. */
  ordered?: boolean;
  /** If an `ordered` job has not arrived this long after it was due, later jobs run without it. Default 5 minutes. */
  orderTimeout?: number;
  /** One window or several. A job starts only if all of them have room. */
  rate?: RateWindow<Args> | readonly RateWindow<Args>[];
  /** Default: the first failure is final. */
  retry?: RetryOptions<Args>;
  /** The job fails for good when this many runs in a row have crashed or lost their lease. Default 5. */
  maxLostRuns?: number;
  /** Jobs with the same `pauseGroup` are paused together. */
  pauseGroup?: string;
  /** How long a finished envelope is known as a duplicate. Default 24 hours. */
  remember?: number;
}

/** An option of `Job.run` that only `runTick` gives: a failure is not final, since the platform may call again. */
export const PLATFORM_RETRIES = Symbol("platformRetries");

/** For each job: how much later than it was told an envelope may come back, and keep its order and its marker. */
export const allowedLateness = new WeakMap<object, number>();

export const isName: Check = text(1, 100);
const isPeriod = duration(1, 365 * DAY);
const WINDOW_RULES = { limit: safeInteger(1), per: isPeriod, key: callable };
const isDelay = duration(0, 365 * DAY);

const isRetry: Check = (name, value) => {
  expect(isObject(value), name, "an object");
  const { delays, retries, backoff, maxDelay } = checkOptions(value, {
    delays(name, delays) {
      expect(Array.isArray(delays), name, "an array");
      for (const delay of delays) isDelay(name, delay);
    },
    retries: whole(0),
    backoff: isPeriod,
    maxDelay: isDelay,
    on: callable,
    args: callable,
  });
  const exponential = (retries ?? backoff ?? maxDelay) !== undefined;
  expect(delays ? !exponential : retries !== undefined, name, "either { delays } or { retries, backoff?, maxDelay? }");
};

const RULES: Record<keyof JobOptions<unknown, unknown>, Check> = {
  name: isName,
  run: callable,
  key: callable,
  concurrency: whole(1),
  locks: orFunction((_, locks) => lockKeys(locks as Keys)),
  unique: oneOf("until-start", "until-done", false),
  uniqueFor: isPeriod,
  ordered: boolean,
  orderTimeout: isPeriod,
  rate: (_, rate) => [rate].flat().forEach((window) => checkOptions(window as object, WINDOW_RULES, ["limit", "per"])),
  retry: isRetry,
  maxLostRuns: whole(1),
  pauseGroup: isName,
  remember: isPeriod,
  ...rulesFor("ttl", "maxHold", "cooldown", "tags"),
};

export function checkJobOptions<Args, Result>(given: JobOptions<Args, Result>): JobOptions<Args, Result> {
  const options = checkOptions(given, RULES, ["name", "run"]);
  if (options.ordered && (options.concurrency ?? 1) > 1) throw new RangeError("ordered needs a concurrency of 1");
  expect(options.unique || !options.uniqueFor, "unique", "given with uniqueFor");
  expect(options.ordered || !options.orderTimeout, "ordered", "given with orderTimeout");
  return options;
}

/** Unlike a call to `acquire`, a job may have no further keys. */
export function lockKeys(keys: Keys): string[] {
  return Array.isArray(keys) && !keys.length ? [] : toKeys(keys);
}
