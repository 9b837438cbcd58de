import type { Context } from "../support/hono_types.ts";
import { callable, type Check, checkOptions } from "../support/check.ts";
import { deliver, DELIVERY_RULES, type DeliveryOptions, postpone, reportError } from "./delivery.ts";
import { type JobEnvelope, type JobOutcome, readEnvelope } from "./envelope.ts";
import { allowedLateness } from "./options.ts";

/** QStash ignores a `Retry-After` of more than a day. */
const MAX_DELAY_SECONDS = 86_400;

const NO_RESEND = "edge-lock: pushHandler has no `resend`, so JOBS CAN BE LOST. Each deferral uses one of the " +
  "sender's retries, and the sender drops a job whose retries run out, as happens in a backlog or a pause. " +
  "Pass `resend` to publish a deferred job again, or `resend: false` to accept this.";

/**
 * A sender has few retries, often three. So where the time is only an estimate of another job's end, it is told to
 * wait much longer: three retries then outlast a job of half a minute.
 */
function sparingRetries(deferred: Extract<JobOutcome, { status: "deferred" }>, { jobs }: PushOptions): typeof deferred {
  const { reason, retryAfter } = deferred;
  if (reason !== "busy" && reason !== "order") return deferred;
  const lateness = allowedLateness.get(jobs.find(({ name }) => name === deferred.envelope.job)!) ?? 300_000;
  const margin = Math.min((reason === "busy" ? 2 : 5) * retryAfter, lateness / 2, 600_000);
  return { ...deferred, retryAfter: Math.max(2_000, retryAfter + margin) };
}

/** Options for {@linkcode pushHandler}. */
export interface PushOptions extends DeliveryOptions {
  /**
   * Publishes a deferred envelope again, after which the delivery is answered with 202. Without it, a deferral is
   * a 429, which uses up one of the sender's retries, and **a job whose retries run out is dropped**. Leaving it out
   * logs a warning. `false` accepts that risk, with no warning.
   */
  resend?: ((envelope: JobEnvelope, delaySeconds: number, c: Context) => unknown) | false;
}

/**
 * Makes a Hono handler for a queue that pushes envelopes over HTTP, such as QStash. It does not check who sent
 * the request: put the provider's verification in front of it.
 *
 * It answers 200 for a job that is done or a duplicate, 202 for a deferral (without `resend`, 429 with `Retry-After`),
 * 489 for what no retry can mend (a job that failed for good, a malformed body), and 503 when the store is down or the
 * job is unknown.
 *
 * @example
 * ```ts
 * import { Client } from "@upstash/qstash";
 * import { type Job, pushHandler } from "edge-lock";
 * declare const email: Job;
 *
 * const qstash = new Client();
 * const handler = pushHandler({
 *   jobs: [email],
 *   resend: (body, delay) => qstash.publishJSON({ url: "https://example.com/jobs", body, delay }),
 * });
 * ```
 *
 * @throws {TypeError | RangeError} For a bad option.
 */
export function pushHandler(options: PushOptions): (c: Context) => Promise<Response> {
  const isResend: Check = (name, value) => value === false || callable(name, value);
  const { resend } = checkOptions(options, { ...DELIVERY_RULES, resend: isResend }, ["jobs"]);
  if (resend === undefined) console.warn(NO_RESEND);
  const giveUp = (status: string) =>
    Response.json({ status }, { status: 489, headers: { "Upstash-NonRetryable-Error": "true" } });

  return async (c) => {
    let body: unknown = await c.req.text();
    let envelope: JobEnvelope | undefined;
    try {
      envelope = readEnvelope(body = JSON.parse(body as string));
      const outcome = await deliver(envelope, options);
      if (outcome.status === "failed") return giveUp("failed");
      if (outcome.status !== "deferred") return c.json({ status: outcome.status });
      const [later, seconds] = postpone(resend ? outcome : sparingRetries(outcome, options), MAX_DELAY_SECONDS);
      const summary = { status: outcome.status, reason: outcome.reason };
      if (!resend) return c.json(summary, 429, { "Retry-After": String(seconds) });
      await resend(later, seconds, c);
      return c.json(summary, 202);
    } catch (error) {
      await reportError(options, error, body);
      // During a deploy, the next delivery may reach a release that reads a newer envelope.
      return envelope || Object(body).v > 1 ? c.json({ status: "error" }, 503) : giveUp("malformed");
    }
  };
}
