// Hono's `timeout()` answers a request while the handlers after it run on, and Hono does not say when that happens.
// But each handler runs in an async function that ends with `return c`, and resolving a promise with an object looks
// up its `then`. So a getter there sees each handler end, though not which one it is.
import type { Context } from "hono";

/** Hono wraps each handler of a sub-app that has an `onError`, which makes one more such function. */
const WRAPPED = "__COMPOSED_HANDLER";

const listenersOf = new WeakMap<Context, Set<() => void>>();

/** Calls back whenever one of this request's handlers ends, until the function that this gives is called. */
export function onHandlerEnd(c: Context, listener: () => void): () => void {
  const listeners = listenersOf.get(c) ?? new Set();
  if (!listenersOf.has(c)) {
    listenersOf.set(c, listeners);
    Object.defineProperty(c, "then", { configurable: true, get: () => listeners.forEach((call) => call()) });
  }
  listeners.add(listener);
  return () => void listeners.delete(listener);
}

/** The handlers that this request matched, in order. */
export function handlersOf(c: Context): object[] {
  return c.req.matchedRoutes?.map(({ handler }) => handler) ?? [];
}

/** Runs the handlers after this one. Says whether they answered while one of them runs on. */
export async function runRest(c: Context, next: () => Promise<void>): Promise<{ stillRunning: boolean }> {
  const own = c.req.routeIndex;
  let ended = 0;
  const stopCounting = onHandlerEnd(c, () => ended++);
  await next().finally(stopCounting);
  const started = c.req.routeIndex - own;
  // If no end was seen at all, this version of Hono does not show them.
  if (started < 2 || !ended) return { stillRunning: false };
  const expected = started + handlersOf(c).slice(own + 1, own + 1 + started).filter((h) => WRAPPED in h).length;
  return { stillRunning: ended < expected };
}
