import { callable } from "../support/check.ts";
import { engineOf, soleDatabase } from "../lock/engine.ts";
import { insist } from "../lock/retry.ts";
import type { Locker } from "../locker.ts";
import { ignore } from "../support/time.ts";
import type { JobEnvelope, JobOutcome } from "./envelope.ts";
import { copy, hashArgs, identify, identifyChoice } from "./identity.ts";
import { lockKeyOf, stateKeyOf } from "./keys.ts";
import { allowedLateness, checkJobOptions, type JobOptions, PLATFORM_RETRIES } from "./options.ts";
import { type PauseTime, toPauseEnd } from "../support/pause.ts";
import { JobRecords } from "./records.ts";
import { Runner } from "./runner.ts";
import { guardsOf, JobState } from "./state.ts";

/** One rate window, as it is now. */
export interface RateWindowInfo {
  /** How many runs may start in it. */
  limit: number;
  /** How many have. */
  used: number;
  /** Milliseconds until it ends, or 0 if no run has opened it. */
  resetsIn: number;
}

/** What a job's guards hold for one set of arguments. */
export interface JobInfo {
  /** Milliseconds left on the pause of the job or of its `pauseGroup`, or 0. */
  paused: number;
  /** Milliseconds left on the `unique` marker, or 0. */
  unique: number;
  /** How many runs hold the job's key. One that has crashed counts until its lease expires. */
  running: number;
  /** One for each window of the `rate` option, in its order. */
  rate: RateWindowInfo[];
  /** Only for an `ordered` job: the id of the first that has yet to end, which may be running. Null if there is none. */
  next?: string | null;
}

/** A job with its guards. Each method throws `LockStoreError` when the store gives no usable answer. */
export interface Job<Args = unknown, Result = unknown> {
  /** The job's name. */
  readonly name: string;
  /** How many jobs of one key run at once. */
  readonly concurrency?: number;
  /**
   * Makes an envelope and gives it to `send`. False if the job is `unique` and its key is already queued.
   * If `send` throws, the marker is taken back and the error is thrown on.
   *
   * @throws {TypeError} If JSON cannot carry `args`, or a `key` function gives undefined.
   */
  enqueue(args: Args, send: (envelope: JobEnvelope<Args>) => unknown): Promise<boolean>;
  /**
   * Runs a delivered envelope if the guards allow it. It never waits. If it throws, do not acknowledge the message.
   *
   * @throws {TypeError | RangeError} If the envelope is malformed, or another job's.
   */
  process(envelope: unknown): Promise<JobOutcome<Args, Result>>;
  /** As `process`, without a queue. Calls with the same arguments and `id` are deliveries of one job. */
  run(args: Args, options?: { id?: string }): Promise<JobOutcome<Args, Result>>;
  /** Defers every run of the job, or of its `pauseGroup`, until then. A longer pause that stands is kept. */
  pause(time: PauseTime): Promise<void>;
  /** Ends the pause. Envelopes that were deferred by it still come back when they were told to. */
  unpause(): Promise<void>;
  /** Removes the `unique` marker for these arguments, and says whether there was one. */
  clearUnique(args: Args): Promise<boolean>;
  /** Removes every `unique` marker of this job, and says how many. It uses `SCAN`, so it is not for each request. */
  clearAllUnique(): Promise<number>;
  /**
   * Says what the guards hold for these arguments. It changes nothing.
   *
   * @throws {TypeError} As `enqueue` does.
   */
  inspect(args: Args): Promise<JobInfo>;
}

/**
 * Puts guards on a job that the platform's own queue or cron delivers.
 *
 * @example
 * ```ts
 * import { Redis } from "@upstash/redis";
 * import { defineJob, Locker } from "edge-lock";
 *
 * const sync = defineJob(new Locker({ redis: Redis.fromEnv() }), {
 *   name: "sync",
 *   rate: { limit: 100, per: 3_600_000 },
 *   run: (args: { account: string }) => console.log("syncing", args.account),
 * });
 * const outcome = await sync.run({ account: "a1" });
 * ```
 *
 * @throws {TypeError | RangeError} For a bad option, or a Locker over several databases.
 */
export function defineJob<Args = void, Result = unknown>(
  locker: Locker,
  options: JobOptions<Args, Result>,
): Job<Args, Result> {
  const { name, key, unique, ordered, concurrency = 1 } = options = checkJobOptions(options);
  const engine = engineOf(locker);
  const database = soleDatabase(engine, "a job");
  const guards = guardsOf(options);
  const state = new JobState(database, guards);
  const runner = new Runner(engine, state, options);
  const records = new JobRecords(database, name);
  const keyOf = (args: Args) => key ? identifyChoice(key(args), "key") : identify(args, "args");

  const wrap = async (given: Args, id: string = crypto.randomUUID()): Promise<JobEnvelope<Args>> => {
    const args = copy(given, "args");
    // A mistake in a window's key is shown to the sender, who can still do something about it.
    await runner.windows(args);
    return { v: 1, job: name, id, key: await keyOf(args), args, attempt: 1 };
  };

  const job: Job<Args, Result> = {
    name,
    concurrency,
    process: (envelope) => runner.process(envelope),
    async enqueue(args, send) {
      callable("send", send);
      const envelope = await wrap(args);
      const isMarked = unique || ordered;
      try {
        if (isMarked && !await state.mark("enqueue", envelope)) return false;
        await send(envelope);
        return true;
      } catch (error) {
        if (isMarked) await insist(() => state.mark("withdraw", envelope)).catch(ignore);
        throw error;
      }
    },
    async run(args, given = {}) {
      const envelope = await wrap(args, given.id);
      if (given.id !== undefined) envelope.argsHash = await hashArgs(envelope.args);
      return await runner.process(envelope, PLATFORM_RETRIES in given);
    },
    pause: async (time) => void await state.pause(toPauseEnd(time)),
    unpause: async () => void await records.delete(guards.pause),
    clearUnique: async (args) => records.delete(stateKeyOf("unique", name, await keyOf(args))),
    clearAllUnique: () => records.clearMarkers(name),
    async inspect(given) {
      const args = copy(given, "args");
      const [key, windows] = [await keyOf(args), await runner.windows(args)];
      const counterKeys = windows.map(({ id }) => stateKeyOf("rate", name, id));
      const [[paused, marker, ...counters], [order], [{ holders }]] = await Promise.all([
        records.timed([guards.pause, stateKeyOf("unique", name, key), ...counterKeys]),
        records.orders(name, ordered ? [key] : []),
        engine.store.inspect([lockKeyOf(name, key)]),
      ]);
      return {
        paused: paused.left,
        unique: marker.left,
        running: holders.filter(({ cooling }) => !cooling).length,
        rate: counters.map(({ text = "0", left }, i) => ({
          limit: windows[i].limit,
          used: parseInt(text),
          resetsIn: left,
        })),
        ...order && { next: order.next ?? null },
      };
    },
  };
  allowedLateness.set(job, Math.min(guards.orderTimeout ?? Infinity, guards.uniqueFor ?? Infinity));
  return job;
}
