// A grant, and how long its holder may believe in it.
import { since } from "../../support/time.ts";
import type { Anchor, Grant, GrantMessage, LockRequest, Term } from "./protocol.ts";

/** Moves an expiry from the store's clock to ours. */
export function toTerm({ expires, final }: { expires: number; final?: boolean }, { sent, now }: Anchor): Term {
  return { from: sent, span: expires - now, final };
}

export function toGrant(message: GrantMessage, request: LockRequest, token: string, anchor: Anchor): Grant {
  const { slot, provisional, spareFences, outcome, indexes, extended } = message;
  const keys = indexes?.map((index) => request.keys[index - 1]) ?? request.keys;
  return {
    status: "granted",
    keys,
    token,
    fence: Number(message.fence),
    rest: keys.length < request.keys.length ? request.keys.filter((key) => !keys.includes(key)) : undefined,
    slot,
    term: toTerm(message, anchor),
    provisional,
    spareFences,
    extended: extended && Object.entries(extended).map(([id, note]) => ({ ...note, id, term: toTerm(note, anchor) })),
    outcome,
  };
}

/** A grant as its holder keeps it up to date. It is plain data, so it can pass to the next local turn. */
export interface HeldGrant extends Grant {
  /** The number of the last renewal. */
  seq: number;
  /** When the next renewal is due, by `now()`, once that has been decided. */
  renewAt?: number;
  /** Of the request that got it. */
  roundTrip: number;
  /** It has an `owner`, whose other calls may extend it. */
  owned: boolean;
  /** A local turn's `maxHold`, which the store does not know. */
  limit?: Term;
  /** How many of its single-use handles have been resumed. */
  uses?: number;
  /** Another process may have resumed it, so only its holder's own call may release it. */
  hasHandle?: boolean;
}

/**
 * How long a holder may still believe in a term: the store's figure, less 1% for drift and a bit for late timers. Even
 * the shortest term needs that bit, since the store's clock and our timers count whole milliseconds.
 */
export function timeLeft({ from, span }: Term): number {
  return Math.max(0, span - span / 100 - Math.min(Math.max(span / 10, 3), 50) - since(from));
}

/** Whether enough is left of a grant to start work on it without a request: half its ttl, or time to renew it. */
export function isAmple({ term, provisional }: Grant, ttl: number, roundTrip: number): boolean {
  const toRenew = 3 * roundTrip;
  return timeLeft(term) > (provisional ? 1_000 + toRenew : Math.max(ttl / 2, toRenew));
}
