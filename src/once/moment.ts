// Another process may call `forget` at any time. So an answer is good for a call only if it rests on a request that was
// sent after the call began. Moments tell which came first, where a clock could give both the same time.

/** A place in the order of this process's events. */
export type Moment = number;

/** Before every call, so that an answer from then is good for none. */
export const NEVER: Moment = 0;

let latest = NEVER;

/** Later than every moment so far. */
export function thisMoment(): Moment {
  return ++latest;
}
