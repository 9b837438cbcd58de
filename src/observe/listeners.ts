import type { LockEvent, LockListener } from "../lock/events.ts";
import { callable, number } from "../support/check.ts";
import { printable } from "../support/printable.ts";

/**
 * Makes a listener that writes one line an event: losses and errors to `warn`, the rest to `log`.
 *
 * @example
 * ```ts
 * import { Redis } from "@upstash/redis";
 * import { consoleLogger, Locker } from "edge-lock";
 *
 * const locker = new Locker({ redis: Redis.fromEnv(), onEvent: consoleLogger() });
 * ```
 */
export function consoleLogger(output: { log(line: string): void; warn(line: string): void } = console): LockListener {
  return (event) => {
    const parts = [`edge-lock ${event.type}`, ...event.keys.map((key) => JSON.stringify(key))];
    if ("fence" in event && event.fence !== undefined) parts.push(`fence=${event.fence}`);
    parts.push(`waited=${Math.round(event.waited)}ms`, `held=${Math.round(event.held)}ms`);
    if (event.type === "interrupted" && event.reason) parts.push(`reason=${JSON.stringify(event.reason)}`);
    if (event.type === "error") parts.push(`during=${event.during}`);
    if (event.type === "lost" || event.type === "error") output.warn(printable(`${parts.join(" ")} ${event.error}`));
    else output.log(printable(parts.join(" ")));
  };
}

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

/** Which part of an acquisition an event ends, if any. */
export function ending(event: LockEvent): "wait" | "hold" | undefined {
  if (event.type === "interrupted") return event.fence === undefined ? "wait" : undefined;
  const step = event.type === "error" ? event.during : event.type;
  if (step === "acquired" || step === "busy" || step === "cancelled" || step === "acquire") return "wait";
  if (step === "released" || step === "lost" || step === "release") return "hold";
}
