import type { JobEnvelope } from "./envelope.ts";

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
