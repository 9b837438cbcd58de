import type { Context, Next } from "../support/hono_types.ts";
import { ANSWERED_EARLY, type Exchange, type Guard } from "../http/exchange.ts";
import { extend, passageOf, setPassage } from "../http/passage.ts";
import { findWaitUntil } from "../http/wait_until.ts";
import { isTimeout, onHandlerEnd, runRest } from "./frames.ts";
import { watchForLateResponse } from "./late_response.ts";
import { executionContextOf, platformContextOf, shareWithRedispatch } from "./redispatch.ts";

/** Puts a guard on a Hono route. */
export function toMiddleware(guard: Guard<[Context]>): (c: Context, next: Next) => Promise<Response | undefined> {
  return async function guarded(c, next) {
    // Until the rest of the route starts, a handler that ends can only be an earlier one.
    const answered = new AbortController();
    const stopWatching = onHandlerEnd(c, () => answered.abort());
    try {
      const rest = () => {
        stopWatching();
        return runRest(c, guarded, next);
      };
      const response = await guard(exchangeOf(c, rest, answered.signal));
      return c.finalized ? undefined : response;
    } finally {
      stopWatching();
    }
  };
}

function exchangeOf(
  c: Context,
  rest: () => ReturnType<typeof runRest>,
  answeredWithoutUs: AbortSignal,
): Exchange<[Context]> {
  const outer = passageOf(c) ?? passageOf(executionContextOf(c)) ?? passageOf(c.req.raw) ?? { held: [] };
  return {
    args: [c],
    get request() {
      return c.req.raw;
    },
    waitUntil: findWaitUntil([platformContextOf(c), c.env?.context]),
    held: outer.held,
    idempotency: passageOf(c)?.idempotency ?? passageOf(executionContextOf(c))?.idempotency,
    answeredWithoutUs,
    earlierHeaders: () => new Headers(c.newResponse(null).headers),
    // Hono keeps what its own readers have read.
    sparingBody: (read) => read(),
    keptBody(asForm) {
      if (!Object.keys(c.req.bodyCache).length) return undefined;
      return asForm ? c.req.formData().catch(() => c.req.arrayBuffer()) : c.req.arrayBuffer();
    },

    answer(response) {
      // Assigning undefined first stops Hono from merging in the old headers.
      c.res = undefined;
      c.res = response;
      return response;
    },

    async run(given) {
      const outerLease = c.get("lease");
      const passage = extend(outer, given);
      setPassage(c, passage);
      if (given.idempotency) c.set("idempotency", given.idempotency);
      if (given.held) c.set("lease", given.held.lease);
      if (given.held || given.idempotency) shareWithRedispatch(c, passage);
      const stopWatching = given.idempotency && watchForLateResponse(c);
      try {
        const { stillRunning } = await rest();
        if (outerLease && !stillRunning) c.set("lease", outerLease);
        return { response: c.res, failed: c.error !== undefined, stillRunning, late: stopWatching?.() };
      } catch (error) {
        // Inside `hono/combine`, a time-out is thrown past the guard.
        if (isTimeout(Object(error).status)) given.held?.lease.forfeit(ANSWERED_EARLY);
        throw error;
      } finally {
        stopWatching?.();
        setPassage(c, outer);
      }
    },
  };
}
