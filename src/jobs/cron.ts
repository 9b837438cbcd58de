import { expect, number } from "../support/check.ts";
import type { Job } from "./job.ts";
import { PLATFORM_RETRIES } from "./options.ts";
import type { JobOutcome } from "./envelope.ts";

/** The arguments of a job that cron runs. */
export interface Tick {
  /** When the tick was due, in milliseconds since the epoch. */
  scheduledTime: number;
}

/**
 * Runs `job` once for a cron tick, however many instances fire it and however late, within the job's `remember`.
 *
 * On Workers, pass the controller that `scheduled` is given. `Deno.cron` gives no time, so pass `{ every }` in
 * milliseconds: the tick is then the period since the epoch in which the call falls. Two ticks in one period are one,
 * so `every` must be at most the shortest gap between ticks. For 9:00 and 9:30 daily, that is 30 minutes, not a day.
 *
 * A tick that failed runs again if it is fired again, as by `Deno.cron`'s `backoffSchedule`. One that is deferred is
 * skipped, unless you send its envelope to a queue.
 *
 * @throws {unknown} The job's error, or an Error if a guard defers its retry, so that the platform records a failure.
 */
export async function runTick<Result>(
  job: Pick<Job<Tick, Result>, "run">,
  tick: Tick | { every: number },
): Promise<Exclude<JobOutcome<Tick, Result>, { status: "failed" }>> {
  expect(typeof tick === "object" && tick, "tick", "{ scheduledTime } or { every }");
  const scheduledTime = "every" in tick ? currentTick(tick.every) : tick.scheduledTime;
  number(0, Number.MAX_SAFE_INTEGER)("scheduledTime", scheduledTime);
  const options = { id: `tick-${scheduledTime}`, [PLATFORM_RETRIES]: true };
  const outcome = await job.run({ scheduledTime }, options);
  if (outcome.status === "failed" || "error" in outcome) throw outcome.error;
  if (outcome.status === "deferred" && outcome.envelope.attempt > 1) {
    throw new Error(`the tick failed before, and its retry has to wait ${outcome.retryAfter} ms (${outcome.reason})`);
  }
  return outcome;
}

/** An instance whose clock is a little behind fires just before the period starts, and means the same tick. */
function currentTick(every: number): number {
  number(1, Number.MAX_SAFE_INTEGER)("every", every);
  return Math.floor((Date.now() + Math.min(every / 10, 5_000)) / every) * every;
}
