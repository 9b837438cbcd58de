import { callable, number } from "../support/check.ts";
import type { LockListener } from "../lock/events.ts";

/**
 * Passes on the events of about `rate` of all acquisitions, each whole or not at all, and every `lost` and `error`.
 *
 * @example
 * ```ts
 * import { consoleLogger, sample } from "edge-lock";
 *
 * const onEvent = sample(consoleLogger(), 0.01);
 * ```
 *
 * @throws {RangeError} Unless `rate` is from 0 to 1.
 */
export function sample(listener: LockListener, rate: number): LockListener {
  callable("listener", listener);
  number(0, 1)("rate", rate);
  return (event) => {
    // The id is random and the same for the whole acquisition, so nothing has to be remembered.
    const drawn = parseInt(event.id.slice(0, 8), 16) / 2 ** 32 < rate;
    if (drawn || event.type === "lost" || event.type === "error") return listener(event);
  };
}
