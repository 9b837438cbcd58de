import { checkOptions } from "../check.ts";
import { LockBusyError, LockError, LockLostError } from "../errors.ts";
import type { Database } from "../store/database.ts";
import { Quorum } from "../store/quorum.ts";
import type { Store } from "../store/types.ts";
import { type LockListener, Reporter } from "./events.ts";
import { readHandle } from "./handle.ts";
import { HeldLease } from "./held_lease.ts";
import type { Lease } from "./lease.ts";
import { type LockOptions, refuseOnQuorum, rulesFor, type Settings, toClaim, toSettings } from "./options.ts";
import { timeLeft } from "./term.ts";
import { type OnQueued, Wait } from "./waiting.ts";

/** What may change when a lease is resumed. The rest of its terms stay with it in the store. */
export type ResumeOptions = Pick<LockOptions, "ttl" | "renew" | "cooldown" | "signal" | "waitUntil" | "tags">;

const RESUME_RULES = rulesFor("ttl", "renew", "cooldown", "signal", "waitUntil", "tags");

/** What is behind a `Locker`. The middleware and the job guards call it directly. */
export class Engine {
  readonly store: Store;
  #plain?: Settings;

  constructor(private databases: Database[], readonly defaults: LockOptions, private listeners: LockListener[]) {
    this.store = databases.length > 1 ? new Quorum(databases) : databases[0];
  }

  /** The database, for a feature that keeps state of its own, on which a quorum could disagree. */
  database(feature: string): Database {
    if (this.databases.length > 1) refuseOnQuorum(feature, "they could each give a different answer");
    return this.databases[0];
  }

  /** Whether a key here is the same lock as that key in `other`. */
  sharesKeysWith(other: Engine): boolean {
    const [ours, theirs] = [this.databases[0], other.databases[0]];
    return ours.prefix === theirs.prefix && ours.rest.identity === theirs.rest.identity;
  }

  /** The result may be shared, so copy it to change it. */
  settings(options?: LockOptions): Settings {
    if (options === undefined) return this.#plain ??= this.settings({});
    return toSettings(this.defaults, options, this.databases.length > 1);
  }

  /** For a lock that the library takes for its own ends: a plain mutex, whatever kind the Locker's defaults ask for. */
  privateSettings(options: LockOptions): Settings {
    const mutex = { mode: "exclusive", limit: 1, permits: 1, cooldown: 0, owner: undefined } as const;
    return toSettings({ ...this.defaults, ...mutex }, options, false);
  }

  /** Takes `count` of `keys`, which the caller has checked. */
  async acquire(keys: string[], settings: Settings, count = keys.length, onQueued?: OnQueued): Promise<HeldLease> {
    if (count > keys.length) throw new RangeError(`count must be at most the size of the pool (${keys.length})`);
    if (count < keys.length) this.database("a pool");
    const reporter = new Reporter(this.listeners, keys, settings);
    try {
      const grant = await new Wait(this.store, toClaim(keys, count, settings), settings, reporter, onQueued).run();
      return new HeldLease(this.store, grant, settings, reporter);
    } catch (error) {
      if (!(error instanceof LockError)) reporter.emit({ type: "cancelled" });
      else if (!(error instanceof LockBusyError)) reporter.emit({ type: "error", during: "acquire", error });
      else if (!settings.probe) reporter.emit({ type: "busy", error });
      throw error;
    }
  }

  async resume(value: unknown, options: ResumeOptions): Promise<HeldLease> {
    const { ttl, renew, cooldown, ...hold } = readHandle(value);
    const settings = this.settings({ ttl, renew, cooldown, ...checkOptions(options, RESUME_RULES) });
    const { signal } = settings;
    signal?.throwIfAborted();
    // A handle does not know how many renewals came after it was made, so this one is outside their sequence.
    const renewed = await this.store.renew(hold, { ttl: Math.ceil(settings.ttl), exact: false }, { signal });
    if (!renewed || !timeLeft(renewed.term)) throw new LockLostError(hold.keys[0], "it ended before it was resumed");
    const grant = { ...hold, status: "granted", term: renewed.term, provisional: false } as const;
    return new HeldLease(this.store, grant, settings, new Reporter(this.listeners, hold.keys, settings), renewed.seq);
  }
}

/** Runs `work`, then releases. The work's own error comes before a loss. */
export async function runUnder<T>(lease: HeldLease, work: (lease: Lease) => T | PromiseLike<T>): Promise<T> {
  let value: T;
  try {
    value = await work(lease);
  } finally {
    await lease[Symbol.asyncDispose]();
  }
  lease.throwIfLost();
  return value;
}

export function nullIfBusy(error: unknown): null {
  if (error instanceof LockBusyError) return null;
  throw error;
}
