// Once an earlier `timeout()` has answered, Hono drops the response that the handler gives. `idempotent` still needs it,
// or the client's retry would run the handler again.
import type { Context } from "../support/hono_types.ts";
import type { Handled } from "../http/exchange.ts";
import { after, ignore } from "../support/time.ts";
import { onHandlerEnd, positions } from "./frames.ts";

const BUILDERS = ["body", "html", "json", "newResponse", "redirect", "text"] as const;

/** Watches the rest of the route. The function that this gives stops that, and says what Hono dropped. */
export function watchForLateResponse(c: Context): () => Handled["late"] {
  const own = c.req.routeIndex;
  let firstError: Error | undefined;
  let built: unknown;
  let hasRunOn = false;
  let cancelTimer = ignore;

  const stopWatching = onHandlerEnd(c, () => {
    if (firstError || !c.error) return;
    firstError = c.error;
    cancelTimer = after(0, () => hasRunOn = true);
    for (const name of BUILDERS) {
      const build = c[name] as (...args: unknown[]) => unknown;
      const value = (...args: unknown[]) => built = build.apply(c, args);
      Object.defineProperty(c, name, { configurable: true, writable: true, value });
    }
  });

  return () => {
    stopWatching();
    cancelTimer();
    if (!hasRunOn || c.error !== firstError) return undefined;
    // Later middleware that handles the handler's own error builds a response too, but not one of success.
    const isHandlerAlone = Math.max(...positions(c)) === own + 1;
    if (built instanceof Response) return isHandlerAlone || built.status < 400 ? built : undefined;
    return isHandlerAlone ? "unseen" : undefined;
  };
}
