// Hono's `timeout()` answers a request while the handlers after it run on, and Hono does not say when that happens.
// But each handler runs in an async function that ends with `return c`, and resolving a promise with an object looks
// up its `then`. So a getter there sees each handler end, though not which one it is.
import type { Context } from "../support/hono_types.ts";

/** Hono wraps each handler of a sub-app that has an `onError`, which makes one more such function. */
const WRAPPED = "__COMPOSED_HANDLER";

type Handler = { name: string };

const listenersOf = new WeakMap<Context, Set<() => void>>();
const positionsOf = new WeakMap<Context, number[]>();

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

/** Each value of `routeIndex` from now on. Hono sets it when a handler starts, and Hono 5 sets it back when one ends. */
export function positions(c: Context): readonly number[] {
  const seen = positionsOf.get(c) ?? [c.req.routeIndex];
  if (!positionsOf.has(c)) {
    positionsOf.set(c, seen);
    const accessors = { get: () => seen.at(-1), set: (position: number) => void seen.push(position) };
    Object.defineProperty(c.req, "routeIndex", { configurable: true, ...accessors });
  }
  return seen;
}

/** The handlers that this request matched, in order. Hono 5 has them under a symbol, for its `hono/route`. */
export function handlersOf({ req }: Context): Handler[] {
  type Route = { handler: Handler };
  const [symbol] = Object.getOwnPropertySymbols(Object.getPrototypeOf(req));
  const matches: [[unknown, Route]][] | undefined = symbol && Reflect.get(req, symbol)?.[0];
  const routes: Route[] = Reflect.get(req, "matchedRoutes") ?? matches?.map(([[, route]]) => route) ?? [];
  return routes.map(({ handler }) => handler);
}

export function isTimeout(status: unknown): boolean {
  return status === 408 || status === 503 || status === 504;
}

/** Runs the handlers after `guard`. Says whether they answered while one of them runs on. */
export async function runRest(
  c: Context,
  guard: object,
  next: () => Promise<void>,
): Promise<{ stillRunning: boolean }> {
  const own = c.req.routeIndex;
  const seen = positions(c);
  let ended = 0;
  const stopCounting = onHandlerEnd(c, () => ended++);
  await next().finally(stopCounting);

  const deepest = Math.max(...seen);
  const [entry = {}, ...started] = handlersOf(c).slice(own, deepest + 1);
  const showsEnds = seen.at(-1)! < deepest;
  const expected = started.length + started.filter((handler) => WRAPPED in handler).length;
  const isLastRunning = showsEnds ? !seen.includes(deepest - 1, seen.indexOf(deepest)) : ended > 0 && ended < expected;
  if (started.length > 1 && isLastRunning) return { stillRunning: true };

  // `hono/combine`, and middleware that returns what `next` gave, show more ends. Then only the status can tell.
  const isCombined = entry !== guard && !(WRAPPED in entry) || started.some(({ name }) => /^(every|except)/.test(name));
  const mayMiscount = !showsEnds && started.length > 2 && started.some(({ name }) => name.startsWith("timeout"));
  return { stillRunning: (isCombined || mayMiscount) && c.error !== undefined && isTimeout(c.res.status) };
}
