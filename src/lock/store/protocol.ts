// What the lock asks of a store, and what it answers. ../lua/ is the other side of it.
import type { Stamp } from "../../support/time.ts";
import type { Source } from "../../redis/channels.ts";
import type { CallOptions } from "../../redis/rest.ts";
import type { Script } from "../../redis/script.ts";

/** The `limit` that stands for none. */
export const UNLIMITED = 1e9;
/** A waiter with a working stream is heard from this often. lua/lib/limits.lua has the same figure. */
export const HEARTBEAT = 2_250;
/** The longest lease that the store grants in full to a caller that may be gone. It too is in limits.lua. */
export const HARMLESS_TTL = 10_000;

/** The part of a token that names its caller in channels and tombstones. The rest stays secret. */
export function idOf(token: string): string {
  return token.slice(0, 18);
}

/** The terms of a request, as they are stored with its waiter. What does not apply is left undefined. */
export interface Ask {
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
  /** Who is asking, in the library's own words. */
  label?: string;
  /** It is for `count` of `size` keys. */
  group?: true;
  size?: number;
  count?: number;
  /** How many of the keys, at their end, it needs in any case. It then has no `size`, so no script hands it any. */
  also?: number;
  /** Set if it can be interrupted. */
  grace?: number;
  supersedes?: true;
  /** Whom it may enter ahead of: any waiter, or only one on several keys, who may be waiting for this caller's. */
  passes?: "all" | "groups";
  /** The tokens of the caller's own leases, which it may join as an owner would. */
  within?: string[];
  /** How many fences to reserve, for turns within the caller's process. */
  turns?: number;
  /** The caller gets no wake-ups, so a grant has to last until its next poll. */
  polls?: true;
  /** Where its wake-ups go, if not to a channel of its own. */
  channel?: string;
}

/** Work that a caller adds to the acquire or release script. `script` is that script, linked with the step's Lua. */
export interface Step {
  script: Script;
  keys: string[];
  args: unknown[];
}

/** What one call wants. */
export interface LockRequest {
  keys: string[];
  ask: Ask;
  maxWaiters: number;
  step?: Step;
}

/** One sending of a request. ../lua/lib/acquire.lua says what each kind does. */
export type Attempt =
  | { kind: "try"; ticket?: string }
  | { kind: "join"; ticket?: string; echo?: true }
  | { kind: "heartbeat"; ticket: string }
  | { kind: "offer" }
  | { kind: "adopt"; fence: string };

/** The store keeps a lease for at least `span` milliseconds after the local instant `from`. */
export interface Term {
  from: Stamp;
  span: number;
  /** It ends at `maxHold`, so renewing gains nothing. */
  final?: boolean;
}

/** A request was sent no later than it ran, so a term counted from `sent` ends no later than the store's. */
export interface Anchor {
  sent: Stamp;
  /** The store's clock when it ran. */
  now: number;
}

/** What proves a lease to the store. */
export interface LeaseRef {
  keys: string[];
  token: string;
  fence: number;
  /** The other candidates of its pool, which let its release hand the keys straight on. */
  rest?: string[];
  /** Sent with each renewal. See ../lua/lib/renew.lua. */
  interruptible?: { grace: number; arrival: string; channel?: string };
}

/** A request to stop. */
export interface Interruption {
  reason?: string;
}

/** What a grant with `reentry: "extend"` did to another lease of the owner. */
export interface Extension {
  /** Whose lease it is. */
  id: string;
  /** On how many of its keys. */
  keys: number;
  /** The last of its renewals that the store had seen. */
  seq: number;
  term: Term;
}

export interface Grant extends LeaseRef {
  status: "granted";
  slot: number;
  term: Term;
  /** Shorter than asked for, until the holder is heard from. */
  provisional?: boolean;
  /** How many fences after its own are reserved for it. */
  spareFences?: number;
  extended?: Extension[];
  /** What the step gave. */
  outcome?: unknown;
}

export interface Queued extends Anchor {
  status: "queued";
  ticket: string;
  /** Waiters in front. */
  ahead: number;
  /** Milliseconds until something in the way may expire. */
  due: number;
  /** The waiter had been dropped or had missed its grant, and was put back in its place. */
  lapsed?: boolean;
  /** A grant that is made after this answer has a higher fence. */
  lastFence: string;
}

export interface Busy {
  status: "busy";
  retryAfter: number;
  holders: number;
  waiters: number;
  holder?: { fence: string | number; owner?: string; meta?: string; age: number };
  /** The limit that refused the call at once. */
  limit?: "waiters" | "holders" | "leases";
  outcome?: unknown;
}

export interface Interrupted extends Interruption {
  status: "interrupted";
}

/** An answer that ends a call. `decided` is the verdict of its step. */
export type Ending = Grant | Busy | Interrupted | { status: "deadlock" } | { status: "decided"; verdict: unknown };

/** A token that is `spoilt` can get no usable grant. The call gives back what it has, and takes a new token. */
export type Answer = Ending | Queued | { status: "spoilt"; hasExpired?: true };

/** A grant as a script gives it, on the store's clock. */
export interface GrantMessage extends Pick<Grant, "status" | "slot" | "provisional" | "spareFences" | "outcome"> {
  fence: string;
  expires: number;
  final?: boolean;
  /** The places of its keys in the request, from 1. An earlier release's wake-up has none. */
  indexes?: number[];
  extended?: Record<string, { keys: number; seq: number; expires: number }>;
}

/** A pushed message: the lease itself, when to look again, a request to stop, or a test of the stream. */
export type Wakeup = GrantMessage | Interrupted | { status: "due"; due: number } | { status: "echo" };

/** ../lua/lib/renew.lua says what each kind does. */
export type Renewal =
  | { kind: "prolong" | "set"; ttl: number; seq: number; maxHold?: number }
  | { kind: "resume"; ttl: number; claim?: { uses: number; by: string } };

export interface Renewed {
  term: Term;
  seq: number;
  /** How many single-use handles of the lease have been resumed. */
  uses?: number;
  /** The lease has an `owner`. */
  owned: boolean;
  /** Set if it can be interrupted. */
  grace?: number;
  interrupted?: Interruption;
}

export interface Release {
  cooldown?: number;
  step?: Step;
  /** Only the step runs. */
  keepsLease?: true;
}

export interface Released {
  /** False if the lease had been taken away. */
  held: boolean;
  outcome?: unknown;
}

export interface StoredWaiter extends Ask {
  /** The store's time at its arrival or grant. */
  since: number;
}

export interface StoredHolder extends StoredWaiter {
  fence: string;
  slot: number;
  expires: number;
  cooling?: true;
  interrupted?: Interruption;
}

/** The live entries of one key at the store's time `now`. */
export interface Snapshot {
  key: string;
  now: number;
  holders: StoredHolder[];
  waiters: StoredWaiter[];
}

export interface Forced {
  held: boolean;
  /** The holders that it ended. It may lack most of a crowd's, and all if the request was resent. */
  ended: Snapshot;
}

export type RequestOptions = Omit<CallOptions, "key">;

/** Where leases live: one database, or a quorum of them. */
export interface Store {
  /** Without a queue, it treats every attempt as a `try`. */
  readonly hasQueue: boolean;
  /** The same object for all Lockers of this process that use the database. */
  readonly scope: object;
  /** The caller's client, if it sees the last holder's writes only after a reply of its own. See `Rest.reader`. */
  readonly reader?: object;
  acquire(request: LockRequest, token: string, attempt: Attempt, options: RequestOptions): Promise<Answer>;
  /** Gives null if the lease is gone. */
  renew(hold: LeaseRef, renewal: Renewal, options?: RequestOptions): Promise<Renewed | null>;
  /** Ends a lease or a wait. A wait has the fence 0. */
  release(hold: LeaseRef, release?: Release, options?: RequestOptions): Promise<Released>;
  /** Undefined where waiters have to poll. */
  wakeups(token: string): Source<Wakeup> | undefined;
  inspect(keys: string[]): Promise<Snapshot[]>;
  /** Pages of the keys that start with `prefix`. A key may come twice, or be idle. */
  scan(prefix: string): AsyncIterable<string[]>;
  /** Ends every holder, or the one with this fence. */
  forceRelease(key: string, fence?: number): Promise<Forced>;
}
