import { assert } from "@std/assert";
import type { Job, JobEnvelope, JobOutcome } from "../../mod.ts";

/** Enqueues, and gives the envelope as a queue would deliver it. */
export async function enqueued<Args>(job: Job<Args>, args: Args): Promise<JobEnvelope<Args>> {
  let text = "";
  assert(await job.enqueue(args, (envelope) => text = JSON.stringify(envelope)), "refused as a duplicate");
  return JSON.parse(text);
}

/** The status of an outcome, or for a deferral, its reason. */
export async function verdict(outcome: JobOutcome | Promise<JobOutcome>): Promise<string> {
  const settled = await outcome;
  return settled.status === "deferred" ? settled.reason : settled.status;
}

export async function deferral<Args>(outcome: Promise<JobOutcome<Args>>) {
  const settled = await outcome;
  assert(settled.status === "deferred", `not deferred, but ${settled.status}`);
  return settled;
}

/** A `run` that goes on until it is told to end. */
export function gate() {
  const end = Promise.withResolvers<void>();
  const state = { running: 0, open: end.resolve, run: () => (state.running++, end.promise) };
  return state;
}
