import type { HeldLease } from "../lock/held_lease.ts";
import type { JobState, PauseEnd } from "../store/jobs.ts";
import { ignore, jitter } from "../time.ts";
import type { JobEnvelope } from "./envelope.ts";
import { canonical, copy } from "./identity.ts";
import type { JobOptions } from "./options.ts";
import type { JobOutcome } from "./outcome.ts";
import { toPauseEndOrDefault } from "./pause.ts";
import { retryDelay } from "./retry.ts";

/** Runs a job that its guards have let in, and records how it ended. */
export async function attempt<Args, Result>(
  options: JobOptions<Args, Result>,
  state: JobState,
  envelope: JobEnvelope<Args>,
  lease: HeldLease,
): Promise<JobOutcome<Args, Result>> {
  // Noted beside the throw, so that the pause holds even if the job catches it.
  let pauseEnd: PauseEnd | undefined;
  let outcome: JobOutcome<Args, Result>;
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
    outcome = { status: "done", value };
  } catch (error) {
    if (pauseEnd) return deferForPause(state, envelope, pauseEnd);
    // Not the job's failure; and another worker may have the envelope by now, whose record must stand.
    if (lease.loss && !lease.final) {
      return { status: "deferred", reason: "busy", retryAfter: jitter(1_000, 0.5), envelope, error };
    }
    outcome = afterFailure(options, envelope, error);
  }

  if (pauseEnd) return deferForPause(state, envelope, pauseEnd);
  // A failure is reported even if the store is not heard from, or its redelivery could be a silent duplicate.
  if (outcome.status === "failed") await state.step("finish", envelope).catch(ignore);
  else if (outcome.status !== "deferred") await state.step("finish", envelope);
  else {
    const next = outcome.envelope;
    await state.step("defer", next, { delay: outcome.retryAfter, args: canonical(next.args, "args") });
  }
  return outcome;
}

async function deferForPause<Args>(
  state: JobState,
  envelope: JobEnvelope<Args>,
  end: PauseEnd,
): Promise<JobOutcome<Args, never>> {
  // A pause is no failure, so without a floor a job that is told "0" would loop.
  const retryAfter = Math.max(await state.pause(end), 1_000);
  await state.step("defer", envelope, { delay: retryAfter });
  return { status: "deferred", reason: "paused", retryAfter, envelope };
}

function afterFailure<Args, Result>(
  { retry = {} }: JobOptions<Args, Result>,
  envelope: JobEnvelope<Args>,
  error: unknown,
): JobOutcome<Args, Result> {
  try {
    const retryAfter = retryDelay(retry, envelope.attempt, error);
    if (retryAfter === undefined) return { status: "failed", error };
    const changed = retry.args ? retry.args(envelope.args, error, envelope.attempt) : envelope.args;
    const args = copy(changed, "retry.args");
    const next = { ...envelope, args, attempt: envelope.attempt + 1 };
    return { status: "deferred", reason: "retry", retryAfter, envelope: next, error };
  } catch (inRetry) {
    return {
      status: "failed",
      error: new AggregateError([error, inRetry], "the job failed, and so did its retry option"),
    };
  }
}
