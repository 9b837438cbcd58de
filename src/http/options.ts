import { boolean, callable, type Check, duration, oneOf, orFunction } from "../support/check.ts";
import type { LockStoreError } from "../support/errors.ts";
import type { LockBusyError, LockLostError } from "../lock/errors.ts";
import { engineOf } from "../lock/engine.ts";
import { isKeySource, type Keys, type LockOptions, POOL_RULES, type PoolOptions, rulesFor } from "../lock/options.ts";
import type { Locker } from "../locker.ts";
import { DAY } from "../support/time.ts";

/** The options of both guards. `Args` are the handler's arguments. `maxHold` defaults to 10 minutes. */
export interface GuardOptions<Args extends unknown[]> extends Pick<LockOptions, "ttl" | "maxHold" | "waitUntil"> {
  /** A Locker, or a function that makes one from the request's bindings. */
  locker: Locker | ((...args: Args) => Locker);
  /** The lock option, or a function that gives it for a request. */
  tags?: Record<string, string> | ((...args: Args) => Record<string, string>);
  /** Replaces the 503, or gives `"run"` to run the handler without a lease. */
  onStoreError?: (...args: [...Args, error: LockStoreError]) => Response | "run" | Promise<Response | "run">;
  /** Replaces the handler's response if the lease was lost meanwhile. Default: the error is thrown. */
  onLost?: (...args: [...Args, error: LockLostError]) => Response | Promise<Response>;
}

/** Options for `serialize`: every lock option, and these. */
export interface SerializeOptionsFor<Args extends unknown[]>
  extends GuardOptions<Args>, Omit<PoolOptions, "owner" | "meta" | "tags" | "count" | "also"> {
  /** The key or keys of a request. Null skips the lock, undefined is an error, and one past the limits gives 400. */
  key: Keys | ((...args: Args) => Keys | null | undefined | Promise<Keys | null | undefined>);
  /** Takes any `count` of the keys, as from a pool. Default: all of them. */
  count?: number;
  /** The lock option, or a function that gives it for a request. */
  owner?: string | ((...args: Args) => string | undefined);
  /** The lock option, or a function that gives it for a request. */
  meta?: ((...args: Args) => unknown) | object | string | number | boolean | null;
  /** Whether the lease ends with the handler or the body. Default: `"body"` for streamed text and NDJSON. */
  hold?: "handler" | "body";
  /**
   * With `hold: "body"`: how long the body's writer may run on under the lease after a hang-up. Default 25,000.
   * If it is given, a hang-up does not interrupt an `interruptible` request.
   */
  drain?: number;
  /** Adds the time spent acquiring to `Server-Timing`, as `lock`. Default false. */
  serverTiming?: boolean;
  /** Replaces the 429. */
  onBusy?: (...args: [...Args, error: LockBusyError]) => Response | Promise<Response>;
}

export const GUARD_RULES: Record<keyof GuardOptions<[]>, Check> = {
  ...rulesFor("ttl", "maxHold", "waitUntil"),
  locker: orFunction((_, locker) => engineOf(locker)),
  tags: orFunction(POOL_RULES.tags),
  onStoreError: callable,
  onLost: callable,
};

export const SERIALIZE_RULES: Record<keyof SerializeOptionsFor<[]>, Check> = {
  ...POOL_RULES,
  ...GUARD_RULES,
  key: isKeySource,
  owner: orFunction(POOL_RULES.owner),
  meta: orFunction(POOL_RULES.meta),
  hold: oneOf("handler", "body"),
  drain: duration(0, 7 * DAY),
  serverTiming: boolean,
  onBusy: callable,
};
