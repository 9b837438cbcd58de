import {
  boolean,
  byteLength,
  type Check,
  checkOptions,
  duration,
  expect,
  isObject,
  oneOf,
  orFunction,
  outOfRange,
  text,
  whole,
} from "../support/check.ts";
import { toJson } from "../support/json.ts";
import { UNLIMITED } from "./store/protocol.ts";
import { DAY } from "../support/time.ts";

/** One key, or up to 100 to take together. A key is 1 to 1,024 bytes of well-formed text, compared exactly. */
export type Keys = string | readonly string[];

/** The platform's `waitUntil`, or the context object that has it. */
export type WaitUntil = ((promise: Promise<unknown>) => void) | { waitUntil(promise: Promise<unknown>): void };

/** How to acquire and hold a lease. Times are milliseconds. */
export interface LockOptions {
  /** How long the lease lasts without a renewal: 100 ms to 7 days. Default 10,000. */
  ttl?: number;
  /** How long to queue. 0 tries once, and `Infinity` is allowed. Default 15,000. */
  wait?: number;
  /** Whether a watchdog renews the lease, at about a third of `ttl`. Default true. */
  renew?: boolean;
  /** The lease is lost after this long, whatever the holder does. At least 100. Default: no limit. */
  maxHold?: number;
  /** Cancels the wait, which rejects with the signal's reason. It never releases a lease. */
  signal?: AbortSignal;
  /** Keeps renewal and release alive after the response has gone. */
  waitUntil?: WaitUntil;
  /** Callers enter in order of arrival. With false, the call skips the queue if the lock is free. Default true. */
  fair?: boolean;
  /** The key stays taken this long after release, at most 7 days. Default 0. */
  cooldown?: number;
  /** With this many already queued, the call is refused at once. Default 1,000. */
  maxWaiters?: number;
  /** Up to 4 KiB of JSON that `inspect` shows. */
  meta?: unknown;
  /** Labels that travel with the events, for statistics and metrics. */
  tags?: Record<string, string>;
  /** How many permits the key has. Default 1, and no limit for shared leases. */
  limit?: number;
  /** How many of them this lease takes. Default 1. */
  permits?: number;
  /** Shared leases hold a key together, and never beside an exclusive one. Default `"exclusive"`. */
  mode?: "exclusive" | "shared";
  /** Who is asking. Calls with the same owner may hold the key together; see `reentry`. */
  owner?: string;
  /**
   * What to do if `owner` already holds the key: `"join"` enters, `"extend"` enters and renews the owner's other
   * leases, `"wait"` queues like any other caller, and `"fail"` throws `LockDeadlockError`. Default `"join"`.
   */
  reentry?: "join" | "extend" | "wait" | "fail";
  /**
   * Up to this many callers in one process take the key one after another, with no request between them, before it
   * goes back to the store's queue. Only for an ordinary lock on a single key. At most 1,000. Default 1.
   */
  localTurns?: number;
  /** Lets `interrupt`, and a call with `supersede`, stop this call while it waits or holds. Default false. */
  interruptible?: boolean;
  /**
   * Makes the latest call win. As it joins the queue, it interrupts every interruptible caller ahead of it, and a later
   * call can interrupt it in turn. It needs a single key with a single holder. Default false.
   */
  supersede?: boolean;
  /** The time from an interrupt until the lease is lost and released, if the work has not ended. Default 5,000. */
  grace?: number;
}

/** Options for taking some of a pool. */
export interface PoolOptions extends LockOptions {
  /** How many of the candidates to take. Default 1. */
  count?: number;
  /** Keys that the lease must have too. It gets them together with the pool's, and lists them after those. */
  also?: Keys;
}

const DEFAULTS = {
  ttl: 10_000,
  wait: 15_000,
  renew: true,
  maxHold: Infinity,
  fair: true,
  cooldown: 0,
  maxWaiters: 1_000,
  permits: 1,
  localTurns: 1,
  interruptible: false,
  supersede: false,
  grace: 5_000,
};

/** Options with their defaults filled in. */
export type Settings = LockOptions & Required<Pick<LockOptions, keyof typeof DEFAULTS | "limit">> & {
  /** The caller holds other keys, so it passes a waiter on several keys, who may be waiting for those. */
  nested?: boolean;
  /** The tokens of the caller's own leases on some of the keys, beside which it may enter. */
  within?: string[];
  /** The call never queues, and a refusal is only a step of the caller's: it leaves no trace, and is no event. */
  probe?: boolean;
  /** Who is asking, for `inspect`, where the library knows it. It must hold nothing of a user's. It is cut short. */
  label?: string;
};

export const MAX_KEYS = 100;
export const isKey: Check = text(1, 1024);
export const isKeySource: Check = orFunction((_, key) => toKeys(key));
const isLabel = text(1, 256);

export const LOCK_RULES: Record<keyof LockOptions, Check> = {
  ttl: duration(100, 7 * DAY),
  wait: duration(0),
  renew: boolean,
  maxHold: duration(100),
  signal: (name, value) => expect(isObject(value) && "throwIfAborted" in value, name, "an AbortSignal"),
  waitUntil: (name, value) =>
    expect(
      typeof (isObject(value) ? value.waitUntil : value) === "function",
      name,
      "a function, or an object with a waitUntil method",
    ),
  fair: boolean,
  cooldown: duration(0, 7 * DAY),
  maxWaiters: whole(0),
  meta(name, value) {
    if (byteLength(toJson(name, value)) > 4096) outOfRange(name, "at most 4 KiB of JSON");
  },
  tags(name, value) {
    expect(isObject(value), name, "an object of strings");
    for (const [tag, label] of Object.entries(value)) {
      isLabel(`a name in ${name}`, tag);
      text(0, 256)(`${name}.${tag}`, label);
    }
  },
  limit: whole(1),
  permits: whole(1, UNLIMITED),
  mode: oneOf("exclusive", "shared"),
  owner: isLabel,
  reentry: oneOf("join", "extend", "wait", "fail"),
  localTurns: whole(1, 1_000),
  interruptible: boolean,
  supersede: boolean,
  grace: duration(0, 7 * DAY),
};

export const POOL_RULES: Record<Exclude<keyof PoolOptions, "also">, Check> = { ...LOCK_RULES, count: whole(1) };

/** The rules for a call that takes only some of the lock options, so that it refuses the rest. */
export function rulesFor<Name extends keyof LockOptions>(...names: Name[]): Record<Name, Check> {
  return Object.fromEntries(names.map((name) => [name, LOCK_RULES[name]])) as Record<Name, Check>;
}

/** The keys of a call, each once, in the order given. */
export function toKeys(key: unknown): string[] {
  const keys = Array.isArray(key) ? [...new Set(key)] : [key];
  if (!keys.length || keys.length > MAX_KEYS) outOfRange("keys", `1 to ${MAX_KEYS}: ${keys.length}`);
  for (const each of keys) isKey("key", each);
  return keys;
}

/** Lays a call's options over a Locker's, and refuses what cannot be met. */
export function toSettings(defaults: LockOptions, options: LockOptions, quorum: boolean): Settings {
  const given = { ...defaults, ...checkOptions(options, LOCK_RULES) };
  const settings = { ...DEFAULTS, limit: given.mode === "shared" ? Infinity : 1, ...given };
  const { permits, limit, owner, cooldown, renew, localTurns, supersede } = settings;
  settings.interruptible ||= supersede;
  if (permits > limit) outOfRange("permits", `at most limit (${limit}): ${permits}`);
  expect(owner || !options.reentry, "owner", "given with reentry");
  expect(settings.interruptible || options.grace === undefined, "interruptible", "true with grace");
  if (quorum) checkForQuorum(settings, given.fair);
  if (localTurns > 1) requirePlain("localTurns", settings);
  if (localTurns > 1 && cooldown) refuseAsNotPlain("localTurns", "cooldown");
  if (supersede) requirePlain("supersede", settings);
  if (supersede && given.interruptible === false) {
    refuse("supersede", "interruptible: false", "it implies interruptible");
  }
  if (settings.interruptible) {
    const option = supersede ? "supersede" : "interruptible";
    if (quorum) refuseOnQuorum(option, "the databases could disagree on who was interrupted");
    if (!renew) refuse(option, "renew: false", "a holder that has no stream hears of it only when it renews");
    if (localTurns > 1) refuse(option, "localTurns", "the store does not know whose turn it is");
  }
  return settings;
}

/** Refuses what cannot be met for this many keys, or with the wait that the call ends up with. */
export function checkCall({ localTurns, supersede, wait, maxWaiters }: Settings, keys: number): void {
  if (keys > 1 && localTurns > 1) refuseAsNotPlain("localTurns", "several keys");
  if (keys > 1 && supersede) refuseAsNotPlain("supersede", "several keys");
  if (supersede && (!wait || !maxWaiters)) {
    refuse("supersede", wait ? "maxWaiters: 0" : "wait: 0", "the call has to wait while the holder stops");
  }
}

function checkForQuorum({ limit, mode, owner, localTurns }: Settings, asksForFair?: boolean): void {
  const isPlain = limit === (mode === "shared" ? Infinity : 1);
  if (!isPlain) refuseOnQuorum("limit", "overlapping majorities could grant more permits than there are");
  if (owner) refuseOnQuorum("owner", "leases on different majorities would not share a fencing token");
  if (asksForFair) refuseOnQuorum("fair", "the databases have no common queue");
  if (localTurns > 1) refuseOnQuorum("localTurns", "the databases cannot reserve fencing tokens together");
}

function requirePlain(option: "localTurns" | "supersede", { mode, limit, owner, fair }: Settings): void {
  if (mode === "shared") refuseAsNotPlain(option, 'mode: "shared"');
  if (limit > 1) refuseAsNotPlain(option, "limit");
  if (owner) refuseAsNotPlain(option, "owner");
  if (!fair) refuseAsNotPlain(option, "fair: false");
}

function refuseAsNotPlain(option: "localTurns" | "supersede", other: string): never {
  refuse(
    option,
    other,
    `it works only with an ordinary lock on a single key. Give this call ${option}: ${DEFAULTS[option]}`,
  );
}

export function refuseOnQuorum(name: string, reason: string): never {
  refuse(name, "several databases", reason);
}

function refuse(option: string, other: string, reason: string): never {
  throw new RangeError(`${option} cannot be used with ${other}: ${reason}`);
}
