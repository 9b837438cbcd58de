import { LockError } from "../support/errors.ts";

/** The limits of the lock, by their names in a refusal. A feature gives the text of its own. */
const FULL: Record<string, string> = {
  waiters: "its queue is full (maxWaiters, or the limit of 100,000)",
  holders: "it has 100,000 holders, which is the limit",
  leases: "this owner holds it 256 times, which is the limit",
};

/** Who is in the way. */
export interface BusyHolder {
  /** Its fencing token. */
  fence: number;
  /** Its `owner` option. */
  owner?: string;
  /** Its `meta` option. */
  meta?: unknown;
  /** Milliseconds since it acquired the key. */
  age: number;
}

function describeHolder({ age, owner }: BusyHolder): string {
  const time = age < 1_000 ? `${age} ms` : `${(age / 1_000).toFixed(1)} s`;
  return `held for ${time}${owner === undefined ? "" : ` by ${JSON.stringify(owner)}`}`;
}

/** The key stayed taken for the whole wait, or its queue was full. The store did answer. */
export class LockBusyError extends LockError {
  /** The name of the class. */
  override name = "LockBusyError";
  /** Milliseconds until the lease in the way expires. An estimate: a release comes sooner, and a renewal later. */
  declare readonly retryAfter: number;
  /** How many leases were on the key. */
  declare readonly holders: number;
  /** How many other callers were queued. */
  declare readonly waiters: number;
  /** Whoever has held the key for longest, if known. It may be another user: keep it out of responses. */
  declare readonly holder?: BusyHolder;

  /** Makes an error from what the store said of `key`. */
  constructor(key: string, state: { retryAfter: number; holders: number; waiters: number; holder?: BusyHolder }) {
    const { holder, limit = "", several } = state as typeof state & { limit?: string; several?: boolean };
    const subject = JSON.stringify(key) + (several ? ", or another key of the call," : "");
    const why = [FULL[limit] ?? limit, holder && describeHolder(holder)].filter(Boolean);
    super("busy", key, `${subject} is busy${why.length ? `: ${why.join("; ")}` : ""}`);
    if (holder) this.holder = holder;
    this.retryAfter = state.retryAfter;
    this.holders = state.holders;
    this.waiters = state.waiters;
  }
}

/** The lease is over, and someone else may hold the key. */
export class LockLostError extends LockError {
  /** The name of the class. */
  override name = "LockLostError";

  /** Makes an error that says why the lease on `key` ended. */
  constructor(key: string, why: string, options?: ErrorOptions) {
    super("lost", key, `lost the lease on ${JSON.stringify(key)}: ${why}`, options);
  }
}

/** An interruptible call was asked to stop. A waiter has left the queue. A holder has the lock until it releases. */
export class LockInterruptedError extends LockError {
  /** The name of the class. */
  override name = "LockInterruptedError";
  /** What `interrupt` was given; or `"superseded"`, or from `serialize`, `"disconnected"`. */
  declare readonly reason: string | undefined;

  /** Makes an error about `key`. */
  constructor(key: string, reason?: string) {
    super("interrupted", key, `interrupted on ${JSON.stringify(key)}${reason ? `: ${reason}` : ""}`);
    this.reason = reason;
  }
}

/** The caller already holds the key, and would have waited for itself. */
export class LockDeadlockError extends LockError {
  /** The name of the class. */
  override name = "LockDeadlockError";

  /** Makes an error about `key`. */
  constructor(key: string) {
    super("deadlock", key, `deadlock: the caller already holds ${JSON.stringify(key)}, and would wait for itself`);
  }
}
