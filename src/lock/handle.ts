import { type Check, expect, isObject, safeInteger } from "../support/check.ts";
import { rulesFor, toKeys } from "./options.ts";

/** A lease as JSON, for `resume` in another invocation. It holds the token, so treat it as a secret. */
export interface LeaseHandle {
  /** The version of this format. A single-use handle has 2, which releases that would resume it twice refuse. */
  v: 1 | 2;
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
  /** In a single-use handle: how many such handles of this lease had been resumed before it was made. */
  uses?: number;
}

/** Options for {@linkcode Lease.detach}. */
export interface DetachOptions {
  /** Only one `resume` of the handle succeeds, however often a queue delivers it. Default false. */
  singleUse?: boolean;
}

const RULES: Record<Exclude<keyof LeaseHandle, "uses">, Check> = {
  v: (name, value) => expect(value === 1 || value === 2, name, "1 or 2, the versions that this release reads"),
  keys: (name, value) => expect(Array.isArray(value), name, "an array"),
  token: (name, value) => expect(typeof value === "string" && /^[\da-f-]{36}$/.test(value), name, "a lease token"),
  fence: safeInteger(1),
  slot: safeInteger(0),
  ...rulesFor("ttl", "renew", "cooldown"),
};

/** Fields that it does not know are passed over, so that a later release may add some. */
export function readHandle(value: unknown): LeaseHandle {
  expect(isObject(value), "handle", "the object that toJSON() or detach() gave");
  const handle: Record<string, unknown> = {};
  for (const [name, check] of Object.entries(RULES)) check(`handle.${name}`, handle[name] = value[name]);
  if (handle.v === 2) safeInteger(0)("handle.uses", handle.uses = value.uses);
  return { ...handle, keys: toKeys(handle.keys) } as LeaseHandle;
}
