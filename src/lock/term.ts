import type { Term } from "../store/types.ts";
import { since } from "../time.ts";

/** How long a holder may still believe in a term: the store's figure, less 1% for drift and a bit for late timers. */
export function timeLeft({ from, span }: Term): number {
  return Math.max(0, span - span / 100 - Math.min(span / 10, 50) - since(from));
}
