import type { Context, Env, Input } from "../support/hono_types.ts";
import type { LockStoreError } from "../support/errors.ts";
import type { LockBusyError, LockLostError } from "../lock/errors.ts";
import { serializeGuard } from "../http/serialize.ts";
import type { Lease } from "../lock/lease.ts";
import type { Keys } from "../lock/options.ts";
import { toMiddleware } from "./middleware.ts";
import type { Hook, HookedMiddleware, Open, OpenInput, Reply, SerializeOptions } from "./options.ts";

type Hooks<C, Busy, Down, Lost> = {
  onBusy?: Hook<C, LockBusyError, Busy>;
  onStoreError?: Hook<C, LockStoreError, Down>;
  onLost?: Hook<C, LockLostError, Lost>;
};
type AlwaysKeyed<C> = { key: Keys | ((c: C) => Keys | undefined | Promise<Keys | undefined>) };
type Interruptible = { interruptible: boolean } | { supersede: boolean };

/**
 * Hono middleware that runs the requests of one key one at a time, in order of arrival, with the lease in
 * `c.var.lease`. It answers 429 when the key stays busy and 503 when the store is down, without running the handler.
 *
 * @example
 * ```ts
 * import { Redis } from "@upstash/redis";
 * import { Hono } from "hono";
 * import { Locker, serialize } from "edge-lock";
 *
 * const locker = new Locker({ redis: Redis.fromEnv() });
 * new Hono().post(
 *   "/accounts/:id/withdraw",
 *   serialize({ locker, key: (c) => `account:${c.req.param("id")}` }),
 *   (c) => c.json({ fence: c.var.lease.fence }),
 * );
 * ```
 *
 * @throws {TypeError | RangeError} For a bad option, when the route is defined.
 */
export function serialize<
  E extends Env = Open,
  P extends string = Open,
  I extends Input = OpenInput,
  Busy extends Reply = Reply,
  Down extends Reply = Reply,
  Lost extends Reply = Reply,
>(
  options:
    & SerializeOptions<E, P, I>
    & Hooks<Context<E, P, I>, Busy, Down, Lost>
    & AlwaysKeyed<Context<E, P, I>>
    & Interruptible,
): HookedMiddleware<{ lease: Lease }, 400 | 409 | 429 | 503, Busy | Down | Lost>;
/** A request that cannot be interrupted never gets 409. */
export function serialize<
  E extends Env = Open,
  P extends string = Open,
  I extends Input = OpenInput,
  Busy extends Reply = Reply,
  Down extends Reply = Reply,
  Lost extends Reply = Reply,
>(
  options: SerializeOptions<E, P, I> & Hooks<Context<E, P, I>, Busy, Down, Lost> & AlwaysKeyed<Context<E, P, I>>,
): HookedMiddleware<{ lease: Lease }, 400 | 429 | 503, Busy | Down | Lost>;
/** Where `key` may give null, or `onStoreError` may give `"run"`, the handler may have no lease. */
export function serialize<
  E extends Env = Open,
  P extends string = Open,
  I extends Input = OpenInput,
  Busy extends Reply = Reply,
  Down extends Reply<"run"> = Reply<"run">,
  Lost extends Reply = Reply,
>(
  options: SerializeOptions<E, P, I> & Hooks<Context<E, P, I>, Busy, Down, Lost> & Interruptible,
): HookedMiddleware<{ lease: Lease | undefined }, 400 | 409 | 429 | 503, Busy | Down | Lost>;
/** The handler may have no lease, and the request never gets 409. */
export function serialize<
  E extends Env = Open,
  P extends string = Open,
  I extends Input = OpenInput,
  Busy extends Reply = Reply,
  Down extends Reply<"run"> = Reply<"run">,
  Lost extends Reply = Reply,
>(
  options: SerializeOptions<E, P, I> & Hooks<Context<E, P, I>, Busy, Down, Lost>,
): HookedMiddleware<{ lease: Lease | undefined }, 400 | 429 | 503, Busy | Down | Lost>;
export function serialize(options: SerializeOptions): unknown {
  return toMiddleware(serializeGuard(options));
}
