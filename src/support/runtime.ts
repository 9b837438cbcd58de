import { after, ignore, now } from "./time.ts";

const VERCEL = Symbol.for("@vercel/request-context");

/**
 * Whether this is Cloudflare's runtime, or Vercel's Edge runtime, which may have the same rules. There, streams,
 * timers and promises belong to the request that made them, so requests can share only plain data. A request may also
 * be ended without its `finally` blocks.
 */
export function isWorkers(): boolean {
  return "WebSocketPair" in globalThis || typeof (globalThis as { EdgeRuntime?: unknown }).EdgeRuntime === "string";
}

/** The `waitUntil` of the request that is running, on Vercel. */
export function platformWaitUntil(): ((promise: Promise<unknown>) => void) | undefined {
  type Context = { waitUntil?(promise: Promise<unknown>): void };
  const context = (globalThis as Record<symbol, { get?(): Context | undefined } | undefined>)[VERCEL]?.get?.();
  return context?.waitUntil?.bind(context);
}

/** The `fetch` that Next.js has wrapped in its cache, if it has. */
export function uncachedFetch(): typeof fetch | undefined {
  return (fetch as { _nextOriginalFetch?: typeof fetch })._nextOriginalFetch;
}

/** On Workers, a caller that has shown no life for this long ended with its request. */
export const SILENCE = 2_000;

/** On Workers, keeps `lookedAt` recent while this request runs, or until the returned function is called. */
export function showLife(life: { lookedAt: number }): () => void {
  let cancelTimer = ignore;
  const look = () => {
    life.lookedAt = now();
    cancelTimer = after(SILENCE / 4, look);
  };
  if (isWorkers()) look();
  return () => cancelTimer();
}
