import type { Grant, Term } from "./store/protocol.ts";
import { since } from "../support/time.ts";

/** How long a holder may still believe in a term: the store's figure, less 1% for drift and a bit for late timers. */
export function timeLeft({ from, span }: Term): number {
  return Math.max(0, span - span / 100 - Math.min(span / 10, 50) - since(from));
}

/** Whether enough is left of a grant to start work on it without a request: half its ttl, or time to renew it. */
export function isAmple({ term, provisional }: Grant, ttl: number, roundTrip: number): boolean {
  const toRenew = 3 * roundTrip;
  return timeLeft(term) > (provisional ? 1_000 + toRenew : Math.max(ttl / 2, toRenew));
}
