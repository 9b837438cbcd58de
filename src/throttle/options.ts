import { type LockOptions, rulesFor } from "../lock/options.ts";
import {
  type Check,
  checkOptions,
  duration,
  expect,
  isObject,
  number,
  outOfRange,
  safeInteger,
  text,
  whole,
} from "../support/check.ts";
import { DAY } from "../support/time.ts";

const MOST_WINDOWS = 8;

/** No span of `per` milliseconds has more than `limit`. */
export interface ThrottleWindow {
  /** How many calls, or how much of `unit`. */
  limit: number;
  /** The window's length. */
  per: number;
  /** The field of a call's `cost` that counts here. Default: each call counts 1. */
  unit?: string;
}

/** Options for {@linkcode throttle}. `ttl` and `maxHold` are those of the lease that `concurrency` gives. */
export interface ThrottleOptions extends Pick<LockOptions, "wait" | "ttl" | "maxHold" | "tags"> {
  /** Separates this function's keys from another's. */
  name: string;
  /** One window or up to 8, or a function of the key that gives them. A call starts when all have room. */
  rate: ThrottleWindow | readonly ThrottleWindow[] | ((key: string) => ThrottleWindow | readonly ThrottleWindow[]);
  /** How many calls of one key run at once, each under a lease. Default: no limit, and no lease. */
  concurrency?: number;
}

/** Options for one call. */
export interface ThrottleCallOptions extends Pick<LockOptions, "wait" | "signal" | "waitUntil"> {
  /** What the call is expected to use of each unit that its windows have. */
  cost?: Record<string, number>;
}

/** A window as the scripts take it. Those of one length and unit have one name, and so one count. */
export interface Window extends ThrottleWindow {
  name: string;
}

export const RULES: Record<keyof ThrottleOptions, Check> = {
  name: text(1, 100),
  rate: (_, rate) => typeof rate === "function" || toWindows(rate),
  concurrency: whole(1),
  ...rulesFor("wait", "ttl", "maxHold", "tags"),
};

export function toWindows(rate: unknown): Window[] {
  const windows = [rate].flat() as ThrottleWindow[];
  if (!windows.length || windows.length > MOST_WINDOWS) outOfRange("rate", `1 to ${MOST_WINDOWS} windows`);
  return windows.map((window) => {
    expect(isObject(window) && !("then" in window), "rate", "a window { limit, per, unit? }, or a list of them");
    const rules = { limit: safeInteger(1), per: duration(1, 365 * DAY), unit: text(1, 100) };
    const { limit, per, unit } = checkOptions(window, rules, ["limit", "per"]);
    return { name: `${Math.ceil(per)}:${unit ?? ""}`, limit, per: Math.ceil(per), unit };
  });
}

/** What a call of this cost counts in each window, by the window's name. */
export function countsOf(cost: unknown, windows: Window[]): Record<string, number> {
  expect(isObject(cost), "cost", "an object with a number for each unit");
  const unknown = Object.keys(cost).find((field) => !windows.some(({ unit }) => unit === field));
  if (unknown !== undefined) throw new TypeError(`cost has the unit ${JSON.stringify(unknown)}, which no window has`);
  for (const { unit } of windows) if (unit) number(0, Number.MAX_SAFE_INTEGER)(`cost.${unit}`, cost[unit]);
  return Object.fromEntries(windows.map(({ name, unit }) => [name, unit ? cost[unit] as number : 1]));
}
