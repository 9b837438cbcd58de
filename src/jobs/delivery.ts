import { callable, type Check, expect } from "../support/check.ts";
import type { JobEnvelope, JobOutcome } from "./envelope.ts";

/** What the queue adapters share. */
export interface DeliveryOptions {
  /** The jobs that this queue carries. */
  jobs: readonly { name: string; concurrency?: number; process(envelope: unknown): Promise<JobOutcome> }[];
  /** Hears of a job that has failed for good. Default: `console.error`. */
  onFailed?: (error: unknown, envelope: JobEnvelope) => unknown;
  /** Hears of a message that could not be handled, and so is not acknowledged. Default: `console.error`. */
  onError?: (error: unknown, body: unknown) => unknown;
}

export const DELIVERY_RULES: Record<keyof DeliveryOptions, Check> = {
  jobs(name, jobs) {
    expect(Array.isArray(jobs) && jobs.every((job) => typeof job?.process === "function"), name, "an array of jobs");
    if (new Set(jobs.map((job) => job.name)).size < jobs.length) throw new RangeError(`${name} must differ in name`);
  },
  onFailed: callable,
  onError: callable,
};

/** An envelope that came back early from a delay too long for its queue is deferred again, at no cost. */
export async function deliver(received: JobEnvelope, { jobs, onFailed }: DeliveryOptions): Promise<JobOutcome> {
  const { notBefore = 0, ...envelope } = received;
  const retryAfter = notBefore - Date.now();
  if (retryAfter > 0) return { status: "deferred", reason: "retry", retryAfter, envelope };
  const job = jobs.find(({ name }) => name === envelope.job);
  if (!job) throw new Error(`no job is named ${JSON.stringify(envelope.job)}`);
  const outcome = await job.process(envelope);
  if (outcome.status === "failed") await report(`the job ${job.name} failed`, onFailed, outcome.error, envelope);
  return outcome;
}

/** The envelope and the whole seconds to send it with, on a queue whose longest delay is `maxSeconds`. */
export function postpone(
  { envelope, retryAfter }: { envelope: JobEnvelope; retryAfter: number },
  maxSeconds: number,
): [envelope: JobEnvelope, seconds: number] {
  const seconds = Math.ceil(retryAfter / 1000);
  if (seconds <= maxSeconds) return [envelope, seconds];
  return [{ ...envelope, notBefore: Math.ceil(Date.now() + retryAfter) }, maxSeconds];
}

export function reportError({ onError }: DeliveryOptions, error: unknown, body: unknown): Promise<void> {
  return report("a message could not be handled", onError, error, body);
}

/** A failure is never silent: without a hook, or if the hook throws, it is logged. */
async function report<T>(what: string, hook: ((error: unknown, of: T) => unknown) | undefined, error: unknown, of: T) {
  try {
    if (hook) return void await hook(error, of);
  } catch (inHook) {
    console.error("edge-lock: a hook threw:", inHook);
  }
  console.error(`edge-lock: ${what}:`, error);
}
