// The only code that reaches past Hono's public API. Once a `timeout()` has answered, Hono drops the handler's response
// and tells nobody, yet `idempotent` must not run that handler again. If Hono changes so that these functions see
// nothing, their callers assume the worst, and a retry gets 409 or 410.
import type { Context } from "../support/hono_types.ts";

const BUILDERS = ["body", "html", "json", "newResponse", "redirect", "text"] as const;

export interface Route {
  path: string;
  handler: (...args: never[]) => unknown;
}

/**
 * The routes that the request matched, in order. Hono 5 offers them only through `hono/route`, which cannot be imported
 * here since Hono is optional. So this reads what that helper reads.
 */
export function routesOf({ req }: Context): Route[] | undefined {
  try {
    const [symbol] = Object.getOwnPropertySymbols(Object.getPrototypeOf(req));
    const routes: Route[] = Reflect.get(req, "matchedRoutes") ??
      Reflect.get(req, symbol)[0].map(([[, route]]: [[unknown, Route]]) => route);
    return routes.length && routes.every(({ handler }) => typeof handler === "function") ? routes : undefined;
  } catch {
    return undefined;
  }
}

/** Calls back after each response that is assigned to `c.res`. */
export function onAssigned(c: Context, listener: (response: Response) => void): void {
  const prototype = Object.getPrototypeOf(c);
  if (Object.hasOwn(c, "res")) return;
  Reflect.defineProperty(c, "res", {
    configurable: true,
    get: () => Reflect.get(prototype, "res", c),
    set(response) {
      Reflect.set(prototype, "res", response, c);
      if (response) listener(response);
    },
  });
}

/** Calls back with each response that `c.json` or the like makes from now on. */
export function onBuilt(c: Context, listener: (response: Response) => void): void {
  for (const name of BUILDERS) {
    const build = c[name] as (...args: unknown[]) => unknown;
    const value = (...args: unknown[]) => {
      const built = build.apply(c, args);
      if (built instanceof Response) listener(built);
      return built;
    };
    Reflect.defineProperty(c, name, { configurable: true, writable: true, value });
  }
}
