import type { Engine } from "../lock/engine.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import type { Settings } from "../lock/options.ts";
import type { Acquaintance, CachedValue, Value } from "./cached_value.ts";

/**
 * A place in the order of this process's events, where a clock could give two of them the same time. Another process
 * may call `forget` at any moment, so an answer is good for a call only if its request was sent after the call began.
 */
export type Moment = number;

/** Before every call, so that an answer from then is good for none. */
export const NEVER: Moment = 0;

let latest = NEVER;

export function thisMoment(): Moment {
  return ++latest;
}

/** What one caller found out, for itself and for those who follow it. */
export type Answer =
  & {
    /** When the request was sent that showed it not to be forgotten. */
    asOf: Moment;
    /** With this, a caller that came later can still get the answer from the store, as one who waited for it. */
    waited?: Acquaintance;
  }
  & (
    | { status: "value"; value: Value }
    /** A kept error. `refused` is a value that the caller would have had, but for its `accept`. */
    | { status: "failure"; message: string; refused?: Value }
  );

/** One call of `once`. */
export interface OnceCall {
  engine: Engine;
  cached: CachedValue;
  settings: Settings;
  began: Moment;
  /** When to give up, by `now()`. */
  end: number;
  /** How many callers in this process may follow another's wait. */
  maxWaiters: number;
  stale: number;
  keepError: number;
  compute(lease: HeldLease, previousJson: string): unknown;
  keepFor(json: string): number;
  accepts(value: Value): boolean;
}
