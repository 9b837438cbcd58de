import type { LockListener } from "../lock/events.ts";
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
