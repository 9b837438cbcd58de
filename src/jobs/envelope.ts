import { expect, isObject, safeInteger, text } from "../support/check.ts";

/** One job as it travels through a queue. It is plain JSON. */
export interface JobEnvelope<Args = unknown> {
  /** The version of this format. */
  v: 1;
  /** The job's name. */
  job: string;
  /** The same through all deferrals, retries and redeliveries. */
  id: string;
  /** The job's key, fixed when it was enqueued. */
  key: string;
  /** The arguments of this attempt. */
  args: Args;
  /** 1, plus the number of failures so far. */
  attempt: number;
  /** Set by an adapter, in milliseconds since the epoch, when a delay is longer than the queue allows. */
  notBefore?: number;
  /** Set by `run` with an `id`, which other arguments may share: a hash of the first attempt's arguments. */
  argsHash?: string;
}

/**
 * What became of one delivery. `done`, `duplicate` and `failed` are final, so acknowledge the message.
 * For `deferred`, deliver its `envelope` again in `retryAfter` milliseconds.
 */
export type JobOutcome<Args = unknown, Result = unknown> =
  | { status: "done"; value: Result }
  | { status: "duplicate" }
  | { status: "failed"; error: unknown }
  | {
    status: "deferred";
    reason: "busy" | "order" | "rate" | "paused" | "retry";
    retryAfter: number;
    envelope: JobEnvelope<Args>;
    /** What this delivery's run threw, if it failed or lost its lease. */
    error?: unknown;
  };

/** Fields that it does not know are kept, so that they survive a deferral by an older release. */
export function readEnvelope(value: unknown): JobEnvelope {
  expect(isObject(value), "envelope", "the object that enqueue() made");
  expect(value.v === 1, "envelope.v", "1, the version that this release reads");
  text(1, 100)("envelope.job", value.job);
  text(1, 100)("envelope.id", value.id);
  text(0, 256)("envelope.key", value.key);
  safeInteger(1)("envelope.attempt", value.attempt);
  if (value.notBefore !== undefined) safeInteger(0)("envelope.notBefore", value.notBefore);
  if (value.argsHash !== undefined) text(1, 64)("envelope.argsHash", value.argsHash);
  return value as unknown as JobEnvelope;
}
