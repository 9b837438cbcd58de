import type { Grant, Term } from "./store/protocol.ts";

/** A grant as its holder keeps it up to date. It is plain data, so it can pass to the next local turn. */
export interface Tenure extends Grant {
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
  /** Another process may have resumed it, so only its holder's own call may release it. */
  hasHandle?: boolean;
}
