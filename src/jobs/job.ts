import { callable, expect } from "../check.ts";
import { engineOf } from "../lock/engine.ts";
import type { Locker } from "../locker.ts";
import { ignore } from "../time.ts";
import { type JobEnvelope, readEnvelope } from "./envelope.ts";
import { checkJobOptions, type JobOptions } from "./options.ts";
import type { JobOutcome } from "./outcome.ts";
import { type PauseTime, toPauseEnd } from "./pause.ts";
import { Runner } from "./runner.ts";

/** A job with its guards. Each method throws `LockStoreError` when the store gives no usable answer. */
export interface Job<Args = unknown, Result = unknown> {
  /** The job's name. */
  readonly name: string;
  /**
   * Makes an envelope and gives it to `send`. False if the job is `unique` and its key is already queued.
   * If `send` throws, the marker is taken back and the error is thrown on.
   *
   * @throws {TypeError} If JSON cannot carry `args`.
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
  const { name, unique, ordered } = options = checkJobOptions(options);
  const runner = new Runner(engineOf(locker), options);
  const { state } = runner;
  const process = async (value: unknown) => {
    const envelope = readEnvelope(value);
    expect(envelope.job === name, "envelope.job", JSON.stringify(name));
    return await runner.process(envelope as JobEnvelope<Args>);
  };
  return {
    name,
    process,
    async enqueue(args, send) {
      callable("send", send);
      const envelope = await runner.wrap(args);
      const marked = unique || ordered;
      try {
        if (marked && (await state.step("enqueue", envelope)).status === "duplicate") return false;
        await send(envelope);
        return true;
      } catch (error) {
        if (marked) await state.step("withdraw", envelope).catch(ignore);
        throw error;
      }
    },
    run: async (args, { id } = {}) => process(await runner.wrap(args, id)),
    pause: async (time) => void await state.pause(toPauseEnd(time)),
    unpause: () => state.unpause(),
    clearUnique: async (args) => state.clearUnique(await runner.keyOf(args)),
  };
}
