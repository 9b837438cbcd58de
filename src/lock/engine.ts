import { type Check, checkOptions, outOfRange } from "../check.ts";
import { LockBusyError, LockError, LockLostError } from "../errors.ts";
import type { Database } from "../store/database.ts";
import { quorum } from "../store/quorum.ts";
import type { Store } from "../store/types.ts";
import { emitter, type LockListener } from "./events.ts";
import { readHandle } from "./handle.ts";
import { HeldLease } from "./held_lease.ts";
import type { Lease } from "./lease.ts";
import { type LockOptions, refuseOnQuorum, rulesFor, type Settings, toClaim, toSettings } from "./options.ts";
import { timeLeft } from "./term.ts";
import { type OnQueued, waitForGrant } from "./waiting.ts";

/** What may change when a lease is resumed. The rest of its terms stay with it in the store. */
export type ResumeOptions = Pick<LockOptions, "ttl" | "renew" | "cooldown" | "signal" | "waitUntil" | "tags">;

const RESUME_RULES: Record<keyof ResumeOptions, Check> = rulesFor(
  "ttl",
  "renew",
  "cooldown",
  "signal",
  "waitUntil",
  "tags",
);

/** What is behind a `Locker`. The middleware and the job guards call it directly. */
export class Engine {
  readonly store: Store;
  #listeners: LockListener[];
  #plain?: Settings;

  constructor(readonly databases: Database[], readonly defaults: LockOptions, listeners: LockListener[]) {
    this.store = databases.length > 1 ? quorum(databases) : databases[0];
    this.#listeners = listeners;
  }

  /** The result may be shared, so copy it to change it. */
  settings(options?: LockOptions): Settings {
    if (options === undefined) return this.#plain ??= this.settings({});
    return toSettings(this.defaults, options, this.databases.length > 1);
  }

  /** Takes `count` of `keys`, which the caller has checked. */
  async acquire(keys: string[], settings: Settings, count = keys.length, onQueued?: OnQueued): Promise<HeldLease> {
    if (count > keys.length) outOfRange("count", `at most the size of the pool (${keys.length})`);
    if (count < keys.length) soleDatabase(this, "a pool");
    const emit = emitter(this.#listeners, keys, settings);
    try {
      const grant = await waitForGrant(this.store, toClaim(keys, count, settings), settings, emit, onQueued);
      return new HeldLease(this.store, grant, settings, emit);
    } catch (error) {
      if (!(error instanceof LockError)) emit({ type: "cancelled" });
      else if (!(error instanceof LockBusyError)) emit({ type: "error", during: "acquire", error });
      else if (!settings.probe) emit({ type: "busy", error });
      throw error;
    }
  }

  async resume(handle: unknown, options: ResumeOptions): Promise<HeldLease> {
    const { ttl, renew, cooldown, ...hold } = readHandle(handle);
    const settings = this.settings({ ttl, renew, cooldown, ...checkOptions(options, RESUME_RULES) });
    const { signal } = settings;
    signal?.throwIfAborted();
    // A handle does not know how many renewals came after it was made, so this one is outside their sequence.
    const renewed = await this.store.renew(hold, { ttl: Math.ceil(settings.ttl), exact: false }, { signal });
    if (!renewed || !timeLeft(renewed.term)) throw new LockLostError(hold.keys[0], "it ended before it was resumed");
    const grant = { ...hold, status: "granted", term: renewed.term } as const;
    return new HeldLease(this.store, grant, settings, emitter(this.#listeners, hold.keys, settings), renewed.seq);
  }
}

/** The database, for a feature that keeps state of its own, on which a quorum could disagree. */
export function soleDatabase({ databases }: Engine, feature: string): Database {
  if (databases.length > 1) refuseOnQuorum(feature);
  return databases[0];
}

/** Whether a key is the same lock in both. */
export function shareKeys({ databases: [a] }: Engine, { databases: [b] }: Engine): boolean {
  return a.name("lock", "") === b.name("lock", "") && a.rest.identity === b.rest.identity;
}

/** For a lock that the library takes for its own ends: a plain mutex, whatever kind the Locker's defaults ask for. */
export function privateSettings({ defaults }: Engine, options: LockOptions): Settings {
  return toSettings(
    { ...defaults, mode: "exclusive", limit: 1, permits: 1, cooldown: 0, owner: undefined },
    options,
    false,
  );
}

/** Acquires, runs `work`, then releases. The work's own error comes before a loss. */
export async function runUnder<T>(
  engine: Engine,
  keys: string[],
  settings: Settings,
  work: (lease: Lease) => T | PromiseLike<T>,
): Promise<T> {
  const lease = await engine.acquire(keys, settings);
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
