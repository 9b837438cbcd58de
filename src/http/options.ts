import { boolean, callable, type Check, duration, expect, oneOf, orFunction, text, whole } from "../support/check.ts";
import type { LockBusyError, LockLostError, LockStoreError } from "../support/errors.ts";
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
  /** Whether the lease ends with the handler or the body. Default: `"body"` for event streams and chunked text. */
  hold?: "handler" | "body";
  /** With `hold: "body"`: how long the body's writer may run on under the lease after a hang-up. Default 25,000. */
  drain?: number;
  /** Adds the time spent acquiring to `Server-Timing`, as `lock`. Default false. */
  serverTiming?: boolean;
  /** Replaces the 429. */
  onBusy?: (...args: [...Args, error: LockBusyError]) => Response | Promise<Response>;
}

/** Options for `idempotent`. */
export interface IdempotentOptionsFor<Args extends unknown[]> extends GuardOptions<Args> {
  /** Whose keys these are, such as a user's id. Undefined or empty is an error, and never a shared scope. */
  scope: string | ((...args: Args) => string | number | undefined | Promise<string | number | undefined>);
  /** Gives the request's key, or null or undefined if it has none. Default: the `Idempotency-Key` header. */
  key?: (...args: Args) => string | number | null | undefined | Promise<string | number | null | undefined>;
  /** True answers 400 to a request without a key. False runs the handler unguarded. Default false. */
  required?: boolean;
  /**
   * Gives text, bytes or JSON that a duplicate must match, or it gets 422. False checks nothing.
   * Default: the method, path, query and body; or with a `key` function, nothing.
   */
  fingerprint?: false | ((...args: Args) => unknown);
  /** How long a response is replayed, in milliseconds. Default 24 hours. */
  keep?: number;
  /** Which responses are final. Any other frees the key for a retry. Default: a status below 400. */
  store?: (response: Response) => boolean | Promise<boolean>;
  /** How long a duplicate waits for the first request's response before it gets 409. Default 0. */
  wait?: number;
  /** The largest response body that is kept, in bytes. At most 6 MiB. Default 1 MiB. */
  maxBody?: number;
}

const GUARD_RULES: Record<keyof GuardOptions<[]>, Check> = {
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

export const isScope: Check = text(1, 4096);

export const IDEMPOTENT_RULES: Record<keyof IdempotentOptionsFor<[]>, Check> = {
  ...GUARD_RULES,
  ...rulesFor("wait"),
  scope: orFunction(isScope),
  key: callable,
  required: boolean,
  fingerprint: orFunction((name, value) => expect(value === false, name, "a function, or false")),
  keep: duration(1, 365 * DAY),
  store: callable,
  // As base64, this stays under Upstash's 10 MB a request.
  maxBody: whole(0, 6 * 2 ** 20),
};
