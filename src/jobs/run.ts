import type { HeldLease } from "../lock/held_lease.ts";
import type { Deferral, JobState } from "./state.ts";
import { jitter } from "../support/time.ts";
import type { JobEnvelope } from "./envelope.ts";
import { canonical, copy } from "./identity.ts";
import type { JobOptions } from "./options.ts";
import type { JobOutcome } from "./outcome.ts";
import { type PauseEnd, toPauseEndOrDefault } from "../support/pause.ts";
import { retryDelay } from "./retry.ts";

/** A delivery that the guards have let in. */
export interface Admitted<Args> {
  envelope: JobEnvelope<Args>;
  lease: HeldLease;
  /** If this run loses its lease too, the job fails for good. */
  isLastChance: boolean;
  /** The platform retries a failure by itself, as a cron does, so none is final and none is put off. */
  platformRetries: boolean;
}

/** What the caller is told, and what the store is. Without a deferral, the job has ended for good. */
export interface Ended<Args, Result> {
  outcome: JobOutcome<Args, Result>;
  deferral?: Deferral;
}

/** Runs the job's own code, and decides what its ending means. */
export async function runJob<Args, Result>(
  options: JobOptions<Args, Result>,
  state: JobState,
  admitted: Admitted<Args>,
): Promise<Ended<Args, Result>> {
  const { envelope, lease } = admitted;
  // Noted beside the throw, so that the pause holds even if the job catches it.
  let pauseEnd: PauseEnd | undefined;
  try {
    const value = await options.run(structuredClone(envelope.args), {
      lease,
      attempt: envelope.attempt,
      id: envelope.id,
      pause(time) {
        pauseEnd = toPauseEndOrDefault(time);
        throw new Error(`the job ${options.name} paused itself`);
      },
    });
    if (!pauseEnd) return { outcome: { status: "done", value } };
  } catch (error) {
    // Running into `maxHold` is the job's own failure. Any other loss is not.
    if (!pauseEnd) {
      return lease.loss && !lease.final ? afterLoss(admitted, error) : afterFailure(options, admitted, error);
    }
  }
  // A pause is no failure, so without a floor a job that is told "0" would loop.
  const delay = Math.max(await state.pause(pauseEnd), 1_000);
  return { outcome: { status: "deferred", reason: "paused", retryAfter: delay, envelope }, deferral: { delay } };
}

function afterLoss<Args>({ envelope, isLastChance }: Admitted<Args>, error: unknown): Ended<Args, never> {
  if (isLastChance) return { outcome: { status: "failed", error } };
  const delay = jitter(1_000, 0.5);
  return {
    outcome: { status: "deferred", reason: "busy", retryAfter: delay, envelope, error },
    deferral: { delay, wasLost: true },
  };
}

function afterFailure<Args, Result>(
  { retry = {} }: JobOptions<Args, Result>,
  { envelope, platformRetries }: Admitted<Args>,
  error: unknown,
): Ended<Args, never> {
  const failed = { status: "failed", error } as const;
  if (platformRetries) return { outcome: failed, deferral: { delay: 0, nextArgs: canonical(envelope.args, "args") } };
  try {
    const delay = retryDelay(retry, envelope.attempt, error);
    if (delay === undefined) return { outcome: failed };
    const args = copy(retry.args ? retry.args(envelope.args, error, envelope.attempt) : envelope.args, "retry.args");
    const next = { ...envelope, args, attempt: envelope.attempt + 1 };
    return {
      outcome: { status: "deferred", reason: "retry", retryAfter: delay, envelope: next, error },
      deferral: { delay, nextArgs: canonical(args, "args") },
    };
  } catch (inRetry) {
    const both = new AggregateError([error, inRetry], "the job failed, and so did its retry option");
    return { outcome: { status: "failed", error: both } };
  }
}
