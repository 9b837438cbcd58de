import type { Context, Env, Input } from "../support/hono_types.ts";
import type { LockStoreError } from "../support/errors.ts";
import type { LockLostError } from "../lock/errors.ts";
import type { Idempotency } from "../idempotency/context.ts";
import { idempotentGuard } from "../idempotency/idempotent.ts";
import { toMiddleware } from "./middleware.ts";
import type { Hook, HookedMiddleware, IdempotentOptions, Open, OpenInput, Reply } from "./options.ts";

/**
 * Hono middleware that runs the handler once for each idempotency key, under a renewed lease, and gives its response
 * to the duplicates. The handler finds `{ key, attempt, lease }` in `c.var.idempotency`.
 *
 * @example
 * ```ts
 * import { Redis } from "@upstash/redis";
 * import { Hono } from "hono";
 * import { idempotent, Locker } from "edge-lock";
 *
 * const locker = new Locker({ redis: Redis.fromEnv() });
 * new Hono().post(
 *   "/orders",
 *   idempotent({ locker, scope: (c) => c.var.user.id, required: true }),
 *   (c) => c.json({ attempt: c.var.idempotency.attempt }, 201),
 * );
 * ```
 *
 * @throws {TypeError | RangeError} For a bad option, or a Locker over several databases, when the route is defined.
 */
export function idempotent<
  E extends Env = Open,
  P extends string = Open,
  I extends Input = OpenInput,
  Down extends Reply = Reply,
  Lost extends Reply = Reply,
>(
  options: IdempotentOptions<E, P, I> & {
    required: true;
    onStoreError?: Hook<Context<E, P, I>, LockStoreError, Down>;
    onLost?: Hook<Context<E, P, I>, LockLostError, Lost>;
  },
): HookedMiddleware<{ idempotency: Idempotency }, 400 | 409 | 410 | 413 | 422 | 503, Down | Lost>;
/** Where a key is not `required`, or `onStoreError` may give `"run"`, the handler may run unguarded. */
export function idempotent<
  E extends Env = Open,
  P extends string = Open,
  I extends Input = OpenInput,
  Down extends Reply<"run"> = Reply<"run">,
  Lost extends Reply = Reply,
>(
  options: IdempotentOptions<E, P, I> & {
    onStoreError?: Hook<Context<E, P, I>, LockStoreError, Down>;
    onLost?: Hook<Context<E, P, I>, LockLostError, Lost>;
  },
): HookedMiddleware<{ idempotency: Idempotency | undefined }, 400 | 409 | 410 | 413 | 422 | 503, Down | Lost>;
export function idempotent(options: IdempotentOptions): unknown {
  return toMiddleware(idempotentGuard(options));
}
