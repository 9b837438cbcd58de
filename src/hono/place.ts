import type { Context } from "../support/hono_types.ts";
import { routesOf } from "./internals.ts";

/** Our own middleware, which always waits for the handler. */
export const guards: WeakSet<object> = new WeakSet();

/** Where a guard stands among a request's handlers. Where that is unknown, there may be middleware on both sides. */
export interface Place {
  pattern?: string;
  /** Whether middleware that is not ours comes before the guard. */
  hasEarlier: boolean;
  /** The same, between the guard and the handler. */
  hasLater: boolean;
}

/** Call it before `next`, which moves `routeIndex` on. */
export function placeOf(c: Context): Place {
  const routes = routesOf(c);
  if (!routes) return { hasEarlier: true, hasLater: true };
  // The guard's own entry counts on both sides if it is not the guard itself, as with `hono/combine`.
  const [upTo, from] = [routes.slice(0, c.req.routeIndex + 1), routes.slice(c.req.routeIndex)];
  const isMiddleware = ({ handler }: typeof routes[0]) => handler.length > 1;
  const isForeign = (route: typeof routes[0]) => !guards.has(route.handler);
  const endpoint = from.findIndex((route) => !isMiddleware(route));
  return {
    pattern: from[Math.max(endpoint, 0)]?.path,
    hasEarlier: upTo.some(isForeign),
    hasLater: from.some((route) => isForeign(route) && isMiddleware(route)),
  };
}
