import { duration } from "./check.ts";
import { DAY } from "./time.ts";

/** Milliseconds, a date, or the text of a `Retry-After` header: seconds, or an HTTP date. */
export type PauseTime = number | Date | string;

/** Milliseconds from now, or since the epoch. */
export type PauseEnd = ["for" | "until", number];

/** A date stays a date, so that the store's clock judges it. */
export function toPauseEnd(time: PauseTime): PauseEnd {
  if (typeof time === "string" && /^\s*\d+(\.\d+)?\s*$/.test(time)) return toPauseEnd(Number(time) * 1000);
  if (typeof time === "number") {
    duration(0, 365 * DAY)("the pause", time);
    return ["for", Math.ceil(time)];
  }
  // `Date.parse` makes a date of nearly anything, and takes HTTP's one form without a zone for local time.
  const date = typeof time === "string" && /^\s*[a-z]{3,9},? .*\d\d:\d\d:\d\d/i.test(time)
    ? new Date(/GMT|UTC|[+-]\d{4}/.test(time) ? time : `${time} GMT`)
    : time;
  if (!(date instanceof Date) || !(date.getTime() < Date.now() + 365 * DAY)) {
    throw new TypeError("the pause must be milliseconds, a Date or a Retry-After header, and end within a year");
  }
  return ["until", date.getTime()];
}

/** Inside a run, an API that gave no usable `Retry-After` has still asked us to slow down. */
export function toPauseEndOrDefault(time?: PauseTime | null): PauseEnd {
  try {
    return toPauseEnd(time as PauseTime);
  } catch {
    return ["for", 60_000];
  }
}
