import type { Context, Env } from "hono";
import { boolean, callable, type Check, duration, oneOf, orFunction } from "../check.ts";
import type { LockBusyError, LockLostError, LockStoreError } from "../errors.ts";
import { engineOf } from "../lock/engine.ts";
import type { Locker } from "../locker.ts";
import { isKeySource, type Keys, POOL_RULES, type PoolOptions } from "../lock/options.ts";
import { DAY } from "../time.ts";

/** Options for {@linkcode serialize}: every lock option, and these. `maxHold` defaults to 10 minutes. */
export interface SerializeOptions<E extends Env = Env> extends Omit<PoolOptions, "owner" | "meta" | "tags" | "count"> {
  /** A Locker, or a function that makes one from the request's bindings. */
  locker: Locker | ((c: Context<E>) => Locker);
  /** The key or keys of a request. Null skips the lock, and a key past the limits is answered with 400. */
  key: Keys | ((c: Context<E>) => Keys | null | Promise<Keys | null>);
  /** Takes any `count` of the keys, as from a pool. Default: all of them. */
  count?: number;
  /** The lock option, or a function that gives it for a request. */
  owner?: string | ((c: Context<E>) => string | undefined);
  /** The lock option, or a function that gives it for a request. */
  meta?: ((c: Context<E>) => unknown) | object | string | number | boolean | null;
  /** The lock option, or a function that gives it for a request. */
  tags?: Record<string, string> | ((c: Context<E>) => Record<string, string>);
  /** Whether the lease ends with the handler or the body. Default: `"body"` for event streams and chunked text. */
  hold?: "handler" | "body";
  /** With `hold: "body"`: how long the body's writer may run on under the lease after a hang-up. Default 25,000. */
  drain?: number;
  /** Adds the time spent acquiring to `Server-Timing`, as `lock`. Default false. */
  serverTiming?: boolean;
  /** Replaces the 429. */
  onBusy?: (c: Context<E>, error: LockBusyError) => Response | Promise<Response>;
  /** Replaces the 503, or gives `"run"` to go on without a lease. */
  onStoreError?: (c: Context<E>, error: LockStoreError) => Response | "run" | Promise<Response | "run">;
  /** Replaces the handler's response if the lease was lost meanwhile. Default: the error goes to `app.onError`. */
  onLost?: (c: Context<E>, error: LockLostError) => Response | Promise<Response>;
}

export const RULES: Record<keyof SerializeOptions, Check> = {
  ...POOL_RULES,
  locker: orFunction((_, locker) => engineOf(locker as Locker)),
  key: isKeySource,
  owner: orFunction(POOL_RULES.owner),
  meta: orFunction(POOL_RULES.meta),
  tags: orFunction(POOL_RULES.tags),
  hold: oneOf("handler", "body"),
  drain: duration(0, 7 * DAY),
  serverTiming: boolean,
  onBusy: callable,
  onStoreError: callable,
  onLost: callable,
};
