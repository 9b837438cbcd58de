import type { Context } from "../support/hono_types.ts";
import { type Route, routesOf } from "./internals.ts";

/** Our own middleware, which always waits for the handler. */
export const guards: WeakSet<object> = new WeakSet();

/** Where a guard stands among a request's handlers. Where that is unknown, there may be middleware on both sides. */
export interface Place {
  pattern?: string;
  /** Whether middleware that is not ours comes before the guard. */
  hasEarlier: boolean;
  /** How many such middleware may stand between the guard and the handler. */
  later: number;
}

/** Call it before `next`, which moves `routeIndex` on. */
export function placeOf(c: Context): Place {
  const routes = routesOf(c);
  if (!routes) return { hasEarlier: true, later: Infinity };
  // The guard's own entry counts on both sides if it is not the guard itself, as with `hono/combine`.
  const [upTo, from] = [routes.slice(0, c.req.routeIndex + 1), routes.slice(c.req.routeIndex)];

  const isForeign = (route: Route) => !guards.has(route.handler);
  const endpoint = from.findIndex((route) => !isMiddleware(route));
  return {
    pattern: from[Math.max(endpoint, 0)]?.path,
    hasEarlier: upTo.some(isForeign),
    later: from.filter((route) => isForeign(route) && isMiddleware(route)).length,
  };
}

/** False once the request has reached its handler, and where that is unknown. */
export function isInMiddleware(c: Context): boolean {
  return isMiddleware(routesOf(c)?.[c.req.routeIndex]);
}

function isMiddleware(route: Route | undefined): boolean {
  return route !== undefined && route.handler.length > 1;
}
