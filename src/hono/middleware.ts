import { sparingBody } from "../http/bodies.ts";
import type { Guard, Handled } from "../http/context.ts";
import { type RequestState, setState, stateOf } from "../http/request_state.ts";
import { findWaitUntil } from "../http/wait_until.ts";
import { idempotencyIn, type IdempotentContext } from "../idempotency/context.ts";
import type { Context, Next } from "../support/hono_types.ts";
import { guards, placeOf } from "./place.ts";
import { offerToCopy, takeFromOriginal } from "./redispatch.ts";
import { isTimeoutStatus, TimeoutWatch } from "./timeouts.ts";

/** The outermost `idempotent` of a request watches for all of its guards. */
const watches = new WeakMap<Context, TimeoutWatch>();

/** Puts a guard on a Hono route. */
export function toMiddleware(guard: Guard<IdempotentContext<[Context]>>): (c: Context, next: Next) => Promise<unknown> {
  async function middleware(c: Context, next: Next) {
    let hasStarted = false;
    try {
      const response = await guard(contextOf(c, () => {
        hasStarted = true;
        return next();
      }));
      return c.finalized ? undefined : response;
    } finally {
      if (!hasStarted) watches.get(c)?.noteRefusal();
    }
  }
  guards.add(middleware);
  return middleware;
}

function contextOf(c: Context, next: Next): IdempotentContext<[Context]> {
  const own = stateOf(c) ?? takeFromOriginal(c);
  // A wrapper from `edge-lock/fetch` may be around the whole app.
  const outer = own ?? stateOf(c.req.raw) ?? { held: [] };
  const place = placeOf(c);
  const wasFinalized = c.finalized;

  async function run(state: RequestState): Promise<Handled> {
    const outerLease = c.get("lease");
    const idempotency = idempotencyIn(state);
    setState(c, state);
    if (idempotency) c.set("idempotency", idempotency);
    if (state.held !== outer.held) c.set("lease", state.held.at(-1)!.given);
    const withdraw = place.later > 0 && (state.held.length || idempotency) ? offerToCopy(c, state) : undefined;
    try {
      await next();
    } finally {
      watches.get(c)?.noteReturn();
      withdraw?.();
      setState(c, outer);
    }
    const mayStillRun = c.error !== undefined || place.later > 0 && isTimeoutStatus(c.res.status);
    // A handler that is still running must go on seeing its own lease.
    if (outerLease && !(mayStillRun && place.later > 0)) c.set("lease", outerLease);
    return { result: c.res, error: c.error, mayStillRun };
  }

  return {
    args: [c],
    get request() {
      return c.req.raw;
    },
    waitUntil: findWaitUntil([executionContextOf(c), c.env?.context]),
    state: outer,
    enclosing: idempotencyIn(own),
    routePattern: () => place.pattern,
    isAnswered: () => c.error !== undefined || c.finalized && !wasFinalized,
    earlierHeaders: () => new Headers(c.newResponse(null).headers),
    keptBody: () => keptBody(c),
    run,

    async sparingBody<T>(read: () => T, maxBytes?: number): Promise<Awaited<T>> {
      if (c.req.raw.bodyUsed) return await read();
      // Hono would make the handler's body from whichever form of it was read first.
      const cache = { ...c.req.bodyCache };
      return await sparingBody(c.req.raw, read, maxBytes).finally(() => c.req.bodyCache = cache);
    },

    answer(response) {
      // Assigning undefined first stops Hono from merging in the old headers.
      c.res = undefined;
      c.res = response;
      return response;
    },

    async runWatched(state, onOvertaken) {
      const watch = watches.get(c) ?? new TimeoutWatch(c, place);
      watches.set(c, watch);
      let overtaken;
      try {
        const handled = await run(state);
        overtaken = watch.judge();
        return handled;
      } catch (error) {
        overtaken = watch.judgeThrown(error);
        throw error;
      } finally {
        watch.stop();
        if (overtaken) onOvertaken(overtaken);
      }
    },
  };
}

/** Hono keeps a body in each form in which it was read: as a promise, or after a validator, as the value. */
async function keptBody({ req }: Context): Promise<BodyInit | undefined> {
  const cache = req.bodyCache as Record<string, unknown>;
  for (const form of ["formData", "arrayBuffer", "blob", "text", "json"]) {
    const kept = await Promise.resolve(cache[form]).catch(() => undefined);
    if (kept !== undefined) return form === "json" ? JSON.stringify(kept) : kept as BodyInit;
  }
}

function executionContextOf(c: Context): object | undefined {
  try {
    return c.executionCtx;
  } catch {
    // Hono throws where there is none.
    return undefined;
  }
}
