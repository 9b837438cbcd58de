import { callable, type Check, checkOptions, duration, expect, isObject, whole } from "../support/check.ts";
import { DAY } from "../support/time.ts";

/** When a failed job runs again. Give `delays`, or `retries` for exponential back-off. */
export interface RetryOptions<Args> {
  /** The delay before each retry. The job fails for good when they are used up. */
  delays?: readonly number[];
  /** How many retries to make, with exponential back-off. */
  retries?: number;
  /** The first back-off. Each is twice the last, and a random part of up to half is taken off. Default 1,000. */
  backoff?: number;
  /** The longest back-off. Default one hour. */
  maxDelay?: number;
  /** Which errors are retried. Default: all. */
  on?: (error: unknown) => boolean;
  /** Gives the arguments of the next attempt. The job's key stays as it was. */
  args?: (args: Args, error: unknown, attempt: number) => Args;
}

export const isDelay: Check = duration(0, 365 * DAY);

export const isRetry: Check = (name, value) => {
  expect(isObject(value), name, "an object");
  const { delays, retries, backoff, maxDelay } = checkOptions(value, {
    delays(name, delays) {
      expect(Array.isArray(delays), name, "an array");
      for (const delay of delays) isDelay(name, delay);
    },
    retries: whole(0),
    backoff: duration(1, 365 * DAY),
    maxDelay: isDelay,
    on: callable,
    args: callable,
  });
  const exponential = (retries ?? backoff ?? maxDelay) !== undefined;
  expect(delays ? !exponential : retries !== undefined, name, "either { delays } or { retries, backoff?, maxDelay? }");
};

/** The delay after `attempt` has failed with `error`, or undefined if there is no retry. */
export function retryDelay<Args>(retry: RetryOptions<Args>, attempt: number, error: unknown): number | undefined {
  const { delays, retries = delays?.length ?? 0, backoff = 1_000, maxDelay = DAY / 24, on } = retry;
  if (attempt > retries || on && !on(error)) return undefined;
  return Math.ceil(delays?.[attempt - 1] ?? Math.min(backoff * 2 ** (attempt - 1), maxDelay) * (1 - Math.random() / 2));
}
