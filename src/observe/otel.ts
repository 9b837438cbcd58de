/**
 * Lock events as OpenTelemetry spans and histograms. It needs `@opentelemetry/api`.
 *
 * @module
 */
import { type Meter, metrics, SpanStatusCode, trace, type Tracer } from "@opentelemetry/api";
import type { LockListener } from "../lock/events.ts";
import { LockError } from "../support/errors.ts";
import { ending } from "./listeners.ts";

/** Options for {@linkcode otelListener}. */
export interface OtelOptions {
  /** Default: the global provider's. */
  tracer?: Tracer;
  /** Default: the global provider's, so register that before the first lock. */
  meter?: Meter;
}

const SECONDS = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300];

/**
 * Makes a listener that records the spans `lock.wait` and `lock.hold`, and the histograms `lock.wait.duration` and
 * `lock.hold.duration` in seconds. The histograms are labelled by outcome and `tags`, never by key.
 * A loss or a failure also has `error.type`, which is the `code` of its `LockError`. A holder that is
 * interrupted gets a span `lock.interrupt`.
 *
 * @example
 * ```ts
 * import { Redis } from "@upstash/redis";
 * import { Locker } from "edge-lock";
 * import { otelListener } from "edge-lock/otel";
 *
 * const locker = new Locker({ redis: Redis.fromEnv(), onEvent: otelListener() });
 * ```
 */
export function otelListener(options: OtelOptions = {}): LockListener {
  const { tracer = trace.getTracer("edge-lock"), meter } = options;
  const histogram = (part: string) =>
    (meter ?? metrics.getMeter("edge-lock"))
      .createHistogram(`lock.${part}.duration`, { unit: "s", advice: { explicitBucketBoundaries: SECONDS } });
  const histograms: Record<string, ReturnType<typeof histogram>> = {};

  // A span is made when its part ends, and backdated, so nothing is kept for a lease that never ends here.
  return (event) => {
    const part = ending(event);
    if (!part && event.type !== "interrupted") return;
    const tags = Object.entries(event.tags).map(([tag, value]) => [`lock.tag.${tag}`, value]);
    const hasFailed = event.type === "lost" || event.type === "error";
    const labels = {
      ...Object.fromEntries(tags),
      "lock.outcome": event.type,
      ...(hasFailed && { "error.type": errorType(event.error) }),
    };
    // A holder's interruption ends no part, so it is a span of no length.
    const ms = part === "wait" ? event.waited : part === "hold" ? event.held : 0;
    if (part) (histograms[part] ??= histogram(part)).record(ms / 1000, labels);

    const end = Date.now();
    const attributes = {
      ...labels,
      "lock.keys": [...event.keys],
      ...("fence" in event && event.fence !== undefined && { "lock.fence": event.fence }),
      ...(event.type === "interrupted" && event.reason && { "lock.reason": event.reason }),
    };
    const span = tracer.startSpan(`lock.${part ?? "interrupt"}`, { startTime: end - ms, attributes });
    if (hasFailed) span.setStatus({ code: SpanStatusCode.ERROR, message: String(event.error) });
    span.end(end);
  };
}

/** It labels a histogram, so it has few values. `_OTHER` is OpenTelemetry's name for an error of no known type. */
function errorType(error: unknown): string {
  if (error instanceof LockError) return error.code;
  return error instanceof Error ? error.name : "_OTHER";
}
