import type { Stamp } from "../time.ts";
import type { CallOptions } from "./rest.ts";
import type { Subscribe } from "./wakeups.ts";

/** The terms of a request, as they are stored with its waiter and then its holder. */
interface Ask {
  ttl: number;
  limit: number;
  permits: number;
  shared?: true;
  owner?: string;
  reentry?: "join" | "extend" | "wait" | "fail";
  /** Nothing will renew it. */
  fixed?: true;
  maxHold?: number;
  /** JSON text, which scripts never decode. */
  meta?: string;
  /** It is for several keys. */
  group?: true;
}

/** The `limit` or `maxWaiters` that stands for none. */
export const UNLIMITED = 1e9;

/** A waiter with a live stream is heard from this often. */
export const HEARTBEAT = 2_250;

/** A request for `count` of `keys`. Its parts go to the store as JSON, so what does not apply is left undefined. */
export interface Claim {
  keys: string[];
  ask: Ask;
  count: number;
  unfair?: true;
  /** The caller holds other keys, so it passes a waiter on several keys, who may be waiting for those. */
  nested?: true;
  maxWaiters: number;
}

/** One request of a claim. */
export interface Turn {
  /** Queue if the keys are taken. False also leaves the queue. */
  stay: boolean;
  /** The place that an earlier turn was given. */
  ticket?: string;
  /** The caller has seen this token's grant, and wants it whole. */
  again?: true;
  /** It is one database's part in a quorum's vote. */
  vote?: true;
  /** The fence that the quorum has agreed on. */
  fence?: string;
}

/** The store keeps a lease for at least `span` milliseconds after the local instant `from`. */
export interface Term {
  from: Stamp;
  span: number;
  /** It ends at `maxHold`, so renewing gains nothing. */
  final?: boolean;
}

/** What proves a lease to the store. */
export interface Hold {
  keys: string[];
  token: string;
  fence: number;
  /** The record to leave behind, if the lease was alone on its key. It makes the release one command. */
  idle?: string;
}

export interface Grant extends Hold {
  status: "granted";
  slot: number;
  term: Term;
  /** Shorter than asked for, until the holder is heard from. */
  provisional?: boolean;
}

export interface Queued {
  status: "queued";
  ticket: string;
  /** Waiters in front, counted up to a small cap. */
  ahead: number;
  /** Milliseconds until something in the way may expire. */
  due: number;
  /** The waiter had been dropped or had missed its grant, and was put back in its place. */
  lapsed: boolean;
  /** When the request was sent, and the server's clock when it ran. */
  sent: Stamp;
  now: number;
}

export interface Busy {
  status: "busy";
  retryAfter: number;
  holders: number;
  waiters: number;
}

export type Answer = Grant | Queued | Busy | { status: "deadlock" };

/** A pushed message: the lease itself, or when to look again. */
export type Wakeup = Grant | { status: "due"; due: number };

export interface Renewal {
  ttl: number;
  /** Orders the renewals of one lease, which may arrive in any order. A resume has none. */
  seq?: number;
  /** Set the time left even if that shortens it. */
  exact: boolean;
}

export interface Renewed {
  term: Term;
  seq: number;
  /** The lease is still alone on its key, so `Hold.idle` still applies. */
  alone: boolean;
}

export interface StoredWaiter extends Ask {
  /** Server time of its arrival or grant. */
  since: number;
}

export interface StoredHolder extends StoredWaiter {
  fence: string;
  slot: number;
  expires: number;
  cooling?: true;
}

/** The live entries of one key at the server time `now`. */
export interface Snapshot {
  key: string;
  now: number;
  holders: StoredHolder[];
  waiters: StoredWaiter[];
}

export type RequestOptions = Omit<CallOptions, "key">;

/** Where leases live: one database, or a quorum of them. */
export interface Store {
  acquire(claim: Claim, token: string, turn: Turn, options: RequestOptions): Promise<Answer>;
  /** Gives null if the lease is gone. */
  renew(hold: Hold, renewal: Renewal, options: RequestOptions): Promise<Renewed | null>;
  /** Ends a lease or a wait, and says whether the lease had been kept. A wait has the fence 0. */
  release(hold: Hold, cooldown: number, options: RequestOptions): Promise<boolean>;
  /** A waiter's stream, where there is one. A pushed grant is timed from the answer that `latest` gives. */
  wakeups?(claim: Claim, token: string, latest: () => Queued): Subscribe<Wakeup> | undefined;
  inspect(keys: string[]): Promise<Snapshot[]>;
  /** Pages of the keys that start with `prefix`. A key may come twice, or be idle. */
  scan(prefix: string): AsyncIterable<string[]>;
  forceRelease(key: string): Promise<boolean>;
}
