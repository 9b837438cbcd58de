// Puts a guard on a Hono route.
import { sparingBody } from "../http/bodies.ts";
import {
  findWaitUntil,
  type Guard,
  type Handled,
  type RequestState,
  setState,
  stateOf,
  tolerate,
} from "../http/context.ts";
import { idempotencyIn, type IdempotentContext, type Outcome } from "../idempotency/context.ts";
import type { Context, Next } from "../support/hono_types.ts";
import { routePattern, Watch } from "./internals.ts";
import { offerToCopy, takeFromOriginal } from "./method_override.ts";

/** The outermost `idempotent` of a request watches for all of its guards. */
const watches = new WeakMap<Context, Watch>();
/** The requests that are in a guard which has yet to let them through. */
const heldBack = new WeakSet<Context>();

export function toMiddleware(guard: Guard<IdempotentContext<[Context]>>): (c: Context, next: Next) => Promise<unknown> {
  return async (c, next) => {
    const pattern = routePattern(c);
    const own = stateOf(c) ?? await takeFromOriginal(c);
    // A wrapper from `edge-lock/fetch` may be around the whole app.
    const outer = own ?? stateOf(c.req.raw) ?? { held: [] };
    const outerWatch = watches.get(c);
    let hasStarted = false;
    let response;
    heldBack.add(c);
    try {
      response = await guard(contextOf(c, outer, pattern, () => {
        hasStarted = true;
        heldBack.delete(c);
        return outerWatch ? outerWatch.passGuard(next) : next();
      }));
    } finally {
      watches.get(c)?.noteUse();
      if (!hasStarted) outer.onRefusal?.(own ? undefined : response ?? null);
    }
    return c.finalized ? undefined : response;
  };
}

function contextOf(
  c: Context,
  outer: RequestState,
  pattern: string | undefined,
  next: Next,
): IdempotentContext<[Context]> {
  const wasFinalized = c.finalized;
  const unseen = <T>(work: () => T) => watches.get(c)?.unseen(work) ?? work();

  async function run(state: RequestState): Promise<Handled> {
    const outerLease = c.get("lease");
    const idempotency = idempotencyIn(state);
    setState(c, state);
    if (idempotency) c.set("idempotency", idempotency);
    if (state.held !== outer.held) c.set("lease", state.held.at(-1)!.given);
    const withdraw = state.held.length || idempotency ? offerToCopy(c, state) : undefined;
    try {
      await next();
    } finally {
      withdraw?.();
      setState(c, outer);
    }
    const { res: result, error } = c;
    // A handler that is still running must go on seeing its own lease.
    if (outerLease && !mayBeTimeout(error, result)) c.set("lease", outerLease);
    return { result, error, mayStillRun: error !== undefined || result.status === 408 || result.status >= 500 };
  }

  return {
    args: [c],
    get request() {
      return c.req.raw;
    },
    // Hono throws where there is no execution context.
    waitUntil: findWaitUntil([tolerate(() => c.executionCtx), c.env?.context]),
    state: outer,
    routePattern: () => pattern,
    isAnswered: () => unseen(() => c.error !== undefined || c.finalized && !wasFinalized),
    earlierHeaders: () => unseen(() => new Headers(c.newResponse(null).headers)),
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

    watchHandler() {
      const isOutermost = !watches.has(c);
      const watch = watches.get(c) ?? new Watch(c);
      watches.set(c, watch);
      return (thrown) => {
        if (thrown) watch.noteError();
        if (isOutermost) watch.stop();
        // On Node, a response that middleware has remade after it was sent throws at any look.
        return tolerate(() => outcomeOf(c, watch, thrown || c.error, thrown ? undefined : c.res)) ??
          { status: "overtaken" };
      };
    },
  };
}

/** What became of the handler, now that the guard's `next` has ended with this error or response. */
function outcomeOf(c: Context, watch: Watch, error: unknown, response?: Response): Outcome {
  const { failures, isSent, isOutlived, isBlind, late, replaced, lateError } = watch;
  // An error that is thrown past the guard comes from middleware that is combined with it.
  const isAlone = watch.entered === 1 && response !== undefined && !heldBack.has(c);
  if (late && (isSent || isOutlived)) return { status: "overtaken", response: late };
  const answer = lateError ? undefined : response;
  const isSuspect = mayBeTimeout(error, answer);
  const isTimeoutStatus = hasStatus([408, 504], error, answer);
  // A failure that was sent without the guard, or that the handler outlived, was not the handler's.
  const isOvertaken = isSent || isOutlived && (isAlone || isSuspect) || replaced && isTimeoutStatus;
  if (failures === 1 && isOvertaken) return { status: "overtaken", response: replaced };
  if (isSuspect && !watch.failedAtOnce) {
    // Middleware that fails after a success may have undone it, so that is neither replayed nor run again.
    if (replaced || isBlind) return { status: "overtaken" };
    // The error of a later timeout looks the same as a handler's own.
    if (isTimeoutStatus || !isAlone) {
      return { status: "unknown", success: watch.lateSuccess, isHeldBack: heldBack.has(c) };
    }
  }
  return lateError ? { status: "overtaken", response: lateError } : { status: "answered" };
}

/** `timeout()` throws an error with a status. Other errors count by how `onError` answered them. */
function mayBeTimeout(error: unknown, response?: Response): boolean {
  if (response && response.status < 400) return false;
  return Object(error).status >= 500 || hasStatus([408, 503, 504], error, response);
}

function hasStatus(statuses: number[], error: unknown, response?: Response): boolean {
  return error !== undefined && [error, response].some((each) => statuses.includes(Object(each).status));
}

/** Hono keeps a body in each form in which it was read: as a promise, or after a validator, as the value. */
async function keptBody({ req }: Context): Promise<BodyInit | undefined> {
  const cache = req.bodyCache as Record<string, unknown>;
  for (const form of ["formData", "arrayBuffer", "blob", "text", "json"]) {
    const kept = await Promise.resolve(cache[form]).catch(() => undefined);
    if (kept !== undefined) return form === "json" ? JSON.stringify(kept) : kept as BodyInit;
  }
}
