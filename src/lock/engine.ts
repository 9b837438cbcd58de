import { type Check, checkOptions, expect, outOfRange } from "../support/check.ts";
import { LockBusyError, LockLostError } from "./errors.ts";
import { platformWaitUntil } from "../support/runtime.ts";
import type { Database } from "../redis/database.ts";
import type { Store } from "./store/protocol.ts";
import { quorum } from "./store/quorum.ts";
import { redisStore } from "./store/redis_store.ts";
import { since } from "../support/time.ts";
import { type Acquired, Acquisition, type Extras, toRequest } from "./acquisition.ts";
import { type Emit, emitter, type LockListener } from "./events.ts";
import { readHandle } from "./handle.ts";
import { HeldLease } from "./held_lease.ts";
import type { Lease } from "./lease.ts";
import { forTurns, LocalTurn } from "./waiting/local_turn.ts";
import { checkCall, type LockOptions, refuseOnQuorum, rulesFor, type Settings, toSettings } from "./options.ts";
import { timeLeft } from "./store/grant.ts";

/** What may change when a lease is resumed. Its other options stay with it in the store. */
export type ResumeOptions = Pick<LockOptions, "ttl" | "renew" | "cooldown" | "signal" | "waitUntil" | "tags">;

const RESUME_RULES: Record<keyof ResumeOptions, Check> = rulesFor(
  "ttl",
  "renew",
  "cooldown",
  "signal",
  "waitUntil",
  "tags",
);

/** Sets aside those defaults of a Locker by which its calls bear on each other. */
const BY_ITSELF: LockOptions = { localTurns: 1, interruptible: false, supersede: false };

/** What is behind a `Locker`. The library's own callers use it directly. */
export class Engine {
  readonly store: Store;

  constructor(readonly databases: Database[], readonly defaults: LockOptions, private listeners: LockListener[]) {
    const stores = databases.map(redisStore);
    this.store = stores.length > 1 ? quorum(stores) : stores[0];
  }

  settings(options: LockOptions = {}): Settings {
    return toSettings(this.defaults, options, this.databases.length > 1);
  }

  /** A way to the listeners, for one acquisition. */
  emitter(keys: string[], settings: Settings): Emit {
    return emitter(this.listeners, keys, settings);
  }

  /** Takes `keys`, which the caller has checked, or throws `LockBusyError`. */
  async acquire(keys: string[], settings: Settings, extras?: Omit<Extras, "step">): Promise<HeldLease> {
    const acquired = await this.attempt(keys, settings, extras);
    if (acquired.status === "busy") throw acquired.error;
    return (acquired as { lease: HeldLease }).lease;
  }

  /** As `acquire`, with a step of the caller's own, and with a refusal as a value. */
  attempt<Outcome, Verdict>(keys: string[], given: Settings, extras: Extras = {}): Promise<Acquired<Outcome, Verdict>> {
    const { count = keys.length, also = 0, onQueued } = extras;
    const settings = onThisPlatform(given.localTurns > 1 ? forTurns(given) : given);
    if (count > keys.length) outOfRange("count", `at most the size of the pool (${keys.length - also})`);
    if (count < keys.length) soleDatabase(this, "a pool");
    checkCall(settings, keys.length);
    const { store, databases: [database] } = this;
    const request = toRequest(keys, settings, extras);
    const turn = settings.localTurns > 1 ? new LocalTurn(store, database.name("lock", keys[0]), settings) : undefined;
    const acquisition = new Acquisition(store, request, settings, this.emitter(keys, settings), turn, onQueued);
    return acquisition.run() as Promise<Acquired<Outcome, Verdict>>;
  }

  async resume(handle: unknown, options: ResumeOptions): Promise<HeldLease> {
    const { ttl, renew, cooldown, uses, ...lease } = readHandle(handle);
    const terms = { ttl, renew, cooldown, ...BY_ITSELF, ...checkOptions(options, RESUME_RULES) };
    const settings = onThisPlatform(this.settings(terms));
    const { signal } = settings;
    signal?.throwIfAborted();
    const claim = uses === undefined ? undefined : { uses, by: crypto.randomUUID() };
    const renewed = await this.store.renew(lease, { kind: "resume", ttl: Math.ceil(settings.ttl), claim }, { signal });
    if (!renewed || !timeLeft(renewed.term)) {
      const why = claim ? "it has ended, or its single-use handle has been used" : "it ended before it was resumed";
      throw new LockLostError(lease.keys[0], why);
    }
    const { grace, interrupted, ...held } = renewed;
    const interruptible = grace === undefined ? undefined : { grace, arrival: String(lease.fence) };
    const grant = { ...lease, ...held, status: "granted", interruptible, roundTrip: since(held.term.from) } as const;
    const resumed = new HeldLease(this.store, grant, settings, this.emitter(lease.keys, settings));
    if (interrupted) resumed.interrupt(interrupted.reason);
    return resumed;
  }
}

/** Settings may outlive a request, so the platform's `waitUntil` is looked up for each call. */
export function onThisPlatform(settings: Settings): Settings {
  const waitUntil = settings.waitUntil ?? platformWaitUntil();
  return waitUntil === settings.waitUntil ? settings : { ...settings, waitUntil };
}

const engines = new WeakMap<object, Engine>();

export function attachEngine(locker: object, engine: Engine): void {
  engines.set(locker, engine);
}

/** The engine behind a `Locker`. */
export function engineOf(locker: unknown): Engine {
  const engine = engines.get(locker as object);
  expect(engine, "locker", "a Locker");
  return engine;
}

/** The database, for a feature that keeps state of its own, on which a quorum could disagree. */
export function soleDatabase({ databases }: Engine, feature: string): Database {
  if (databases.length > 1) refuseOnQuorum(feature, "each database could give a different answer");
  return databases[0];
}

/** Whether a key is the same lock in both. */
export function shareKeys({ databases: [a] }: Engine, { databases: [b] }: Engine): boolean {
  return a.name("lock", "") === b.name("lock", "") && a.rest.identity === b.rest.identity;
}

/** For a lock that the library takes for its own ends: a plain mutex, whatever kind the Locker's defaults ask for. */
export function privateSettings({ defaults }: Engine, options: LockOptions): Settings {
  return toSettings(
    { ...defaults, mode: "exclusive", limit: 1, permits: 1, cooldown: 0, owner: undefined, ...BY_ITSELF },
    options,
    false,
  );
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
