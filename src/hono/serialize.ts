import type { Context, Env, Input } from "../support/hono_types.ts";
import type { LockStoreError } from "../support/errors.ts";
import type { LockBusyError, LockLostError } from "../lock/errors.ts";
import { serializeGuard } from "../http/serialize.ts";
import type { Lease } from "../lock/lease.ts";
import type { Keys } from "../lock/options.ts";
import { toMiddleware } from "./middleware.ts";
import type { GuardMiddleware, Hook, Open, OpenInput, SerializeOptions, StatusOf } from "./options.ts";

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
  Busy extends Response = Response,
  Down extends Response = Response,
  Lost extends Response = Response,
>(
  options: SerializeOptions<E, P, I> & {
    key: Keys | ((c: Context<E, P, I>) => Keys | undefined | Promise<Keys | undefined>);
    onBusy?: Hook<Context<E, P, I>, LockBusyError, Busy>;
    onStoreError?: Hook<Context<E, P, I>, LockStoreError, Down>;
    onLost?: Hook<Context<E, P, I>, LockLostError, Lost>;
  },
): GuardMiddleware<{ lease: Lease }, 400 | 409 | 429 | 503 | StatusOf<Busy | Down | Lost>>;
/** Where `key` may give null, or `onStoreError` may give `"run"`, the handler may have no lease. */
export function serialize<
  E extends Env = Open,
  P extends string = Open,
  I extends Input = OpenInput,
  Busy extends Response = Response,
  Down extends Response | "run" = Response | "run",
  Lost extends Response = Response,
>(
  options: SerializeOptions<E, P, I> & {
    onBusy?: Hook<Context<E, P, I>, LockBusyError, Busy>;
    onStoreError?: Hook<Context<E, P, I>, LockStoreError, Down>;
    onLost?: Hook<Context<E, P, I>, LockLostError, Lost>;
  },
): GuardMiddleware<{ lease: Lease | undefined }, 400 | 409 | 429 | 503 | StatusOf<Busy | Down | Lost>>;
export function serialize(options: SerializeOptions): unknown {
  return toMiddleware(serializeGuard(options));
}
