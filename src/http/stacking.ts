// A request that passes several `serialize` guards must not wait for itself.
import { onAbort } from "../support/abort.ts";
import { type Engine, shareKeys } from "../lock/engine.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import type { Settings } from "../lock/options.ts";
import { ignore } from "../support/time.ts";
import type { Held } from "./request_state.ts";

const TERMS = ["mode", "limit", "permits", "owner", "ttl", "renew", "maxHold", "cooldown"] as const;

/** What a request still holds among `engine`'s keys. */
export function stillHeld(held: readonly Held[], engine: Engine): Held[] {
  return held.filter((outer) => outer.lease.remaining && shareKeys(outer.engine, engine));
}

/** An outer lease that is all that the inner guard asks for, and so saves its requests. */
export function sameLease(outer: Held[], keys: string[], count: number, settings: Settings): Held | undefined {
  return outer.find(({ lease, settings: terms }) =>
    lease.keys.length === count && lease.keys.every((key) => keys.includes(key)) &&
    TERMS.every((name) => terms[name] === settings[name]) &&
    (!settings.interruptible || terms.interruptible && terms.grace === settings.grace)
  );
}

/** The inner guard gets a lease of its own on all of its keys, which the store lets in beside the outer leases. */
export function stackOn(outer: Held[], keys: string[], count: number, settings: Settings) {
  const beneath = outer.map(({ lease }) => lease).filter((lease) => lease.keys.some((key) => keys.includes(key)));
  const isHeld = (key: string) => beneath.some((lease) => lease.keys.includes(key));
  // To supersede the key's holder would be to interrupt this very request.
  const within = beneath.length ? { within: beneath.map((lease) => lease.lendToken()), supersede: false } : {};
  // Only the store can let it pass a caller that waits for the outer keys.
  const nesting = outer.length ? { nested: true, localTurns: 1 } : {};
  return {
    // From a pool, what the request has already comes first.
    keys: count < keys.length ? [...keys.filter(isHeld), ...keys.filter((key) => !isHeld(key))] : keys,
    settings: { ...settings, ...within, ...nesting },
    /** The request has lost a key if an outer lease on it is lost, whatever the inner one's terms are. */
    link(inner: HeldLease): void {
      for (const lease of beneath.filter(({ keys }) => keys.some((key) => inner.keys.includes(key)))) {
        const follow = () => {
          inner.forfeit("an outer lease on one of its keys was lost");
          // When a grace runs out, the key goes to the next caller at once.
          if (lease.interruption) inner.release().catch(ignore);
        };
        onAbort(lease.lossSignal, () => queueMicrotask(follow));
      }
    },
  };
}
