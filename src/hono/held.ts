import type { Context } from "hono";
import { LockDeadlockError } from "../errors.ts";
import { type Engine, shareKeys } from "../lock/engine.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import type { Settings } from "../lock/options.ts";

interface Held {
  engine: Engine;
  settings: Settings;
  lease: HeldLease;
}

const byRequest = new WeakMap<Context, Held[]>();

export function noteHeld(c: Context, held: Held): void {
  byRequest.set(c, [...byRequest.get(c) ?? [], held]);
}

/** What this request still holds among `engine`'s keys. */
export function heldIn(c: Context, engine: Engine): Held[] {
  return byRequest.get(c)?.filter((held) => held.lease.remaining && shareKeys(held.engine, engine)) ?? [];
}

/**
 * The leases under which this request already holds some of `keys`, by key.
 *
 * @throws {LockDeadlockError} If it holds one on weaker terms than it now asks for.
 */
export function alreadyHeld(outer: Held[], keys: string[], wanted: Settings): Map<string, HeldLease> {
  const found = new Map<string, HeldLease>();
  for (const { settings, lease } of outer) {
    for (const key of keys.filter((key) => lease.keys.includes(key))) {
      if (!covers(settings, wanted)) throw new LockDeadlockError(key);
      found.set(key, lease);
    }
  }
  return found;
}

function covers(held: Settings, wanted: Settings): boolean {
  const shared = held.mode === "shared";
  if (!shared && held.limit === 1) return true;
  return shared === (wanted.mode === "shared") && held.permits >= wanted.permits && held.limit <= wanted.limit;
}
