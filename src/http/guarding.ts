// What both guards do alike.
import { LockStoreError } from "../support/errors.ts";
import type { LockLostError } from "../lock/errors.ts";
import { deferred } from "../support/inbox.ts";
import type { Engine } from "../lock/engine.ts";
import { keepAlive } from "../lock/events.ts";
import type { LockOptions } from "../lock/options.ts";
import { platformWaitUntil } from "../support/runtime.ts";
import { type RequestContext, valueFor } from "./context.ts";
import type { GuardOptions } from "./options.ts";
import { discard, isResponse, problem } from "./responses.ts";

/** A handler that hangs must not keep its key for ever. */
const MAX_HOLD = 600_000;

export function commonTerms<Args extends unknown[]>(
  context: RequestContext<Args>,
  { ttl, maxHold, waitUntil, tags }: GuardOptions<Args>,
  { defaults }: Engine,
): LockOptions {
  return {
    ttl,
    tags: valueFor(context, tags),
    maxHold: maxHold ?? defaults.maxHold ?? MAX_HOLD,
    waitUntil: waitUntil ?? context.waitUntil ?? defaults.waitUntil ?? platformWaitUntil(),
  };
}

/** Says who holds a key. It has the route's pattern and never the path, whose values may be private. */
export function labelOf<Args extends unknown[]>(context: RequestContext<Args>): string {
  return `${context.request.method} ${context.routePattern() ?? ""}`.trimEnd();
}

/** Gives the platform the guard's whole work up front, so that a hang-up cannot cancel any part of it. */
export function keepUntilDone({ waitUntil }: LockOptions): { isKept: boolean; done(): void } {
  const { promise, resolve } = deferred<void>();
  return { isKept: keepAlive(waitUntil, promise), done: resolve };
}

export async function runUnguarded<Args extends unknown[]>(context: RequestContext<Args>): Promise<unknown> {
  return (await context.run(context.state)).result;
}

/** Answers for a store that is down, and throws any other error. */
export async function afterStoreError<Args extends unknown[]>(
  context: RequestContext<Args>,
  { onStoreError }: GuardOptions<Args>,
  error: unknown,
): Promise<unknown> {
  if (!(error instanceof LockStoreError)) throw error;
  if (!onStoreError) return problem(context, 503, "The lock store is unavailable.", 1_000);
  const answer = await onStoreError(...context.args, error);
  return answer === "run" ? runUnguarded(context) : answer;
}

/** Drops the handler's response and headers, and keeps those of earlier middleware, such as CORS. */
export function dropResult(context: Pick<RequestContext<[]>, "answer">, result: unknown, earlier: Headers): void {
  if (isResponse(result)) discard(result);
  context.answer(new Response(null, { headers: earlier }));
}

export async function afterLoss<Args extends unknown[]>(
  context: RequestContext<Args>,
  { onLost }: GuardOptions<Args>,
  { result, earlier, loss }: { result: unknown; earlier: Headers; loss: LockLostError },
): Promise<Response> {
  dropResult(context, result, earlier);
  if (!onLost) throw loss;
  return context.answer(await onLost(...context.args, loss));
}
