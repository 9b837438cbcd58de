import { expect, isObject, whole } from "../check.ts";
import { LOCK_RULES, toKeys } from "./options.ts";

/** A lease as JSON, for `resume` in another invocation. It holds the token, so treat it as a secret. */
export interface LeaseHandle {
  /** The version of this format. */
  v: 1;
  /** What is held. */
  keys: string[];
  /** The secret that proves it. */
  token: string;
  /** The lease's fence. */
  fence: number;
  /** The lease's slot. */
  slot: number;
  /** The lease's `ttl` option. */
  ttl: number;
  /** The lease's `renew` option. */
  renew: boolean;
  /** The lease's `cooldown` option. */
  cooldown: number;
}

/** Fields that it does not know are passed over, so that a later release may add some. */
export function readHandle(value: unknown): LeaseHandle {
  expect(isObject(value), "handle", "the object that toJSON() or detach() gave");
  const { v, keys, token, fence, slot, ttl, renew, cooldown } = value;
  expect(v === 1, "handle.v", "1, the version that this release reads");
  expect(Array.isArray(keys), "handle.keys", "an array");
  expect(typeof token === "string" && /^[\da-f-]{36}$/.test(token), "handle.token", "a lease token");
  whole(1, Number.MAX_SAFE_INTEGER)("handle.fence", fence);
  whole(0, Number.MAX_SAFE_INTEGER)("handle.slot", slot);
  for (const name of ["ttl", "renew", "cooldown"] as const) LOCK_RULES[name](`handle.${name}`, value[name]);
  return { v, keys: toKeys(keys), token, fence, slot, ttl, renew, cooldown } as LeaseHandle;
}
