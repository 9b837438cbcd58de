// What both guards do alike.
import { type LockLostError, LockStoreError } from "../support/errors.ts";
import { deferred } from "../support/inbox.ts";
import type { Engine } from "../lock/engine.ts";
import { keepAlive } from "../lock/events.ts";
import type { LockOptions } from "../lock/options.ts";
import { platformWaitUntil } from "../support/runtime.ts";
import { ignore } from "../support/time.ts";
import { type Exchange, valueFor } from "./exchange.ts";
import type { GuardOptions } from "./options.ts";
import { problem } from "./responses.ts";

/** A handler that hangs must not keep its key for ever. */
const MAX_HOLD = 600_000;

export function commonTerms<Args extends unknown[]>(
  exchange: Exchange<Args>,
  { ttl, maxHold, waitUntil, tags }: GuardOptions<Args>,
  { defaults }: Engine,
): LockOptions {
  return {
    ttl,
    tags: valueFor(exchange, tags),
    maxHold: maxHold ?? defaults.maxHold ?? MAX_HOLD,
    waitUntil: waitUntil ?? exchange.waitUntil ?? defaults.waitUntil ?? platformWaitUntil(),
  };
}

/** Gives the platform the guard's whole work up front, so that a hang-up cannot cancel any part of it. */
export function keepUntilDone({ waitUntil }: LockOptions): { isKept: boolean; done(): void } {
  const { promise, resolve } = deferred<void>();
  return { isKept: keepAlive(waitUntil, promise), done: resolve };
}

export async function runUnguarded<Args extends unknown[]>(exchange: Exchange<Args>): Promise<Response> {
  return (await exchange.run({})).response;
}

/** Answers for a store that is down, and throws any other error. */
export async function afterStoreError<Args extends unknown[]>(
  exchange: Exchange<Args>,
  { onStoreError }: GuardOptions<Args>,
  error: unknown,
): Promise<Response> {
  if (!(error instanceof LockStoreError)) throw error;
  if (!onStoreError) return problem(exchange, 503, "The lock store is unavailable.", 1_000);
  const answer = await onStoreError(...exchange.args, error);
  return answer === "run" ? runUnguarded(exchange) : answer;
}

/** Drops the handler's response and headers, and keeps those of earlier middleware, such as CORS. */
export async function afterLoss<Args extends unknown[]>(
  exchange: Exchange<Args>,
  { onLost }: GuardOptions<Args>,
  { response, earlier, loss }: { response: Response; earlier: Headers; loss: LockLostError },
): Promise<Response> {
  response.body?.cancel().catch(ignore);
  exchange.answer(new Response(null, { headers: earlier }));
  if (!onLost) throw loss;
  return exchange.answer(await onLost(...exchange.args, loss));
}
