import { callable, expect } from "../support/check.ts";
import { engineOf, soleDatabase } from "../lock/engine.ts";
import { insist } from "../lock/retry.ts";
import type { Locker } from "../locker.ts";
import { ignore } from "../support/time.ts";
import { type JobEnvelope, readEnvelope } from "./envelope.ts";
import { copy, hashArgs, identify, identifyChoice } from "./identity.ts";
import { inspectJob, type JobInfo } from "./inspection.ts";
import { stateKeyOf } from "./keys.ts";
import { allowedLateness, checkJobOptions, type JobOptions, PLATFORM_RETRIES } from "./options.ts";
import type { JobOutcome } from "./outcome.ts";
import { type PauseTime, toPauseEnd } from "../support/pause.ts";
import { JobRecords } from "./records.ts";
import { Runner } from "./runner.ts";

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
  const runner = new Runner(engine, options);
  const { state, guards } = runner;
  const records = new JobRecords(soleDatabase(engine, "a job"), name);
  const keyOf = (args: Args) => key ? identifyChoice(key(args), "key") : identify(args, "args");

  const wrap = async (given: Args, id: string = crypto.randomUUID()): Promise<JobEnvelope<Args>> => {
    const args = copy(given, "args");
    // A mistake in a window's key is shown to the sender, who can still do something about it.
    await runner.windows(args);
    return { v: 1, job: name, id, key: await keyOf(args), args, attempt: 1 };
  };

  const process = async (value: unknown, platformRetries?: boolean) => {
    const envelope = readEnvelope(value);
    expect(envelope.job === name, "envelope.job", JSON.stringify(name));
    return await runner.process(envelope as JobEnvelope<Args>, platformRetries);
  };

  const job: Job<Args, Result> = {
    name,
    concurrency,
    process: (envelope) => process(envelope),
    async enqueue(args, send) {
      callable("send", send);
      const envelope = await wrap(args);
      const isMarked = unique || ordered;
      try {
        if (isMarked && !await state.enqueue(envelope)) return false;
        await send(envelope);
        return true;
      } catch (error) {
        if (isMarked) await insist(() => state.withdraw(envelope)).catch(ignore);
        throw error;
      }
    },
    async run(args, given = {}) {
      const envelope = await wrap(args, given.id);
      if (given.id !== undefined) envelope.argsHash = await hashArgs(envelope.args);
      return await process(envelope, PLATFORM_RETRIES in given);
    },
    pause: async (time) => void await state.pause(toPauseEnd(time)),
    unpause: async () => void await records.delete(guards.pause),
    clearUnique: async (args) => records.delete(stateKeyOf("unique", name, await keyOf(args))),
    clearAllUnique: () => records.clearMarkers(name),
    async inspect(given) {
      const args = copy(given, "args");
      return await inspectJob(engine.store, records, guards, await keyOf(args), await runner.windows(args));
    },
  };
  allowedLateness.set(job, Math.min(guards.orderTimeout ?? Infinity, guards.uniqueFor ?? Infinity));
  return job;
}
