import type { Access } from "../support/ledger.ts";

/** What one client believed. Times are wall-clock milliseconds, which all processes and servers here share. */
export interface Section {
  type: "section";
  kind: string;
  keys: string[];
  shared: boolean;
  limit: number;
  permits: number;
  owner?: string;
  /** A wrapped function does not see its lease. */
  fence?: number;
  slot?: number;
  ttl: number;
  fair: boolean;
  asked: number;
  /** When a client that met no faults heard that it was queued. */
  queued?: number;
  /** The first and last time at which it saw the lease unaborted. */
  from: number;
  until: number;
}

export type Entry =
  | Section
  | { type: "value"; key: string; value: string; asked: number; at: number }
  | { type: "counted"; key: string; id: number; asked: number }
  | { type: "opened"; key: string; count: number; at: number }
  | Access
  | { type: "banked" }
  | { type: "forced"; fence: number }
  | { type: "finished" };

export interface Span {
  from: number;
  until: number;
}

export interface Connection {
  url: string;
  token: string;
}

/** What one process of clients is told. */
export interface Plan {
  /** The URL of `mod.ts`, or of a copy with a planted bug. */
  library: string;
  seed: number;
  clients: number;
  kinds: string[];
  /** How many keys there are of each kind. */
  keys: number;
  /** How often a holder outstays its lease. */
  lapses: number;
  calm: Connection;
  faulty: Connection;
  quorum: Connection[];
}

export const KINDS = [
  "mutex",
  "semaphore",
  "read/write",
  "several",
  "pool",
  "reentrant",
  "redlock",
  "wrap",
  "once",
  "latch",
  "turns",
  "debounce",
  "idempotent",
  "job",
  "ledger",
];

export const LEDGER_TTL = 2_000;

export const wallClock = (): number => Number(Temporal.Now.instant().epochNanoseconds / 1000n) / 1000;
