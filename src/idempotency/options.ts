import { GUARD_RULES, type GuardOptions } from "../http/options.ts";
import { rulesFor } from "../lock/options.ts";
import { boolean, callable, type Check, duration, expect, orFunction, text, whole } from "../support/check.ts";
import { DAY } from "../support/time.ts";

/** Options for `idempotent`. */
export interface IdempotentOptionsFor<Args extends unknown[]> extends GuardOptions<Args> {
  /** Whose keys these are, such as a user's id. Undefined or empty is an error, and never a shared scope. */
  scope: string | ((...args: Args) => string | number | undefined | Promise<string | number | undefined>);
  /** Gives the request's key, or null or undefined if it has none. Default: the `Idempotency-Key` header. */
  key?: (...args: Args) => string | number | null | undefined | Promise<string | number | null | undefined>;
  /** True answers 400 to a request without a key. False runs the handler unguarded. Default false. */
  required?: boolean;
  /**
   * Gives a value whose content a duplicate must match, or it gets 422. True compares the method, path, query and body,
   * and false compares nothing. Default: true, or with a `key` function, false.
   */
  fingerprint?: boolean | ((...args: Args) => unknown);
  /** How long a response is replayed, in milliseconds. Default 24 hours. */
  keep?: number;
  /**
   * Which responses are final. It gets a copy. Any other frees the key for a retry. Default: a status below 400.
   * If it throws, so does the request, and the duplicates of a status below 400 get 410.
   */
  store?: (response: Response) => boolean | Promise<boolean>;
  /** How long a duplicate waits for the first request's response before it gets 409. Default 0. */
  wait?: number;
  /** The largest response body that is kept, in bytes. At most 6 MiB. Default 1 MiB. */
  maxBody?: number;
}

export const isScope: Check = text(1, 4096);

export const IDEMPOTENT_RULES: Record<keyof IdempotentOptionsFor<[]>, Check> = {
  ...GUARD_RULES,
  ...rulesFor("wait"),
  scope: orFunction(isScope),
  key: callable,
  required: boolean,
  fingerprint: orFunction((name, value) => expect(typeof value === "boolean", name, "a function, true or false")),
  keep: duration(1, 365 * DAY),
  store: callable,
  // As base64, this stays under Upstash's 10 MB a request.
  maxBody: whole(0, 6 * 2 ** 20),
};
