// What anyone may do to a key without holding it: look at it, interrupt it, or force it.
import { INTERRUPT } from "../generated/lock.ts";
import { checkOptions, safeInteger, text } from "../support/check.ts";
import type { Snapshot, Store, StoredWaiter } from "./store/protocol.ts";
import { runOnLock } from "./store/redis_store.ts";
import { type Engine, soleDatabase } from "./engine.ts";
import { isKey, MAX_KEYS } from "./options.ts";

/** A caller in a key's queue. */
export interface WaiterInfo {
  /** The mode that it asked for. */
  mode: "exclusive" | "shared";
  /** The permits that it asked for. */
  permits: number;
  /** Its `owner` option. */
  owner?: string;
  /** Its `meta` option. */
  meta?: unknown;
  /** Who it is, if edge-lock knows: the route of `serialize`, a job's name and id, or the host and process of `run`. */
  label?: string;
  /** Set if it can be interrupted. */
  interruptible?: true;
  /** Milliseconds since it joined the queue, or for a holder, since it acquired the key. */
  age: number;
}

/** A holder of a key. One owner's leases show as one holder. */
export interface HolderInfo extends WaiterInfo {
  /** Its fencing token. */
  fence: number;
  /** Its slot. */
  slot: number;
  /** How many leases it has. 0 means that it was released, and the key is in its cooldown. */
  holds: number;
  /** Milliseconds until it expires, unless it is renewed. */
  remaining: number;
  /** Set if it has been interrupted, and has yet to stop. */
  interrupted?: { reason?: string };
}

/** Who holds a key and who waits for it. It never shows a token. */
export interface LockInfo {
  /** The key. */
  key: string;
  /** In the order that they acquired it. */
  holders: HolderInfo[];
  /** In the order that they will enter. */
  waiters: WaiterInfo[];
}

/** Which keys to go through. */
export interface ListOptions {
  /** Only keys that start with this text. It is not a pattern. Default: all. */
  prefix?: string;
}

/** Options for {@linkcode Locker.forceRelease}. */
export interface ForceReleaseOptions {
  /** Ends only the holder that has this fencing token. That is safe to repeat, since no later holder has it. */
  fence?: number;
}

/** Options for {@linkcode Locker.interrupt}. */
export interface InterruptOptions {
  /** Up to 256 bytes of text, which those who are interrupted find in `LockInterruptedError.reason`. */
  reason?: string;
  /** Interrupts only the holder that has this fencing token, and no waiter. */
  fence?: number;
}

export function toInfo({ key, now, holders, waiters }: Snapshot): LockInfo {
  const describe = ({ shared, permits, owner, meta, label, grace, since }: StoredWaiter): WaiterInfo => ({
    mode: shared ? "shared" : "exclusive",
    permits,
    ...(owner && { owner }),
    ...(meta && { meta: JSON.parse(meta) }),
    ...(label && { label }),
    ...(grace !== undefined && { interruptible: true }),
    age: Math.max(0, now - since),
  });
  // Only the leases of one owner share a slot.
  const bySlot = new Map<number, HolderInfo>();
  for (const holder of holders) {
    const { slot, fence, expires, cooling, grace, interrupted } = holder;
    let info = bySlot.get(slot);
    if (!info?.holds) {
      info = { ...describe(holder), fence: +fence, slot, holds: 0, remaining: info?.remaining ?? 0 };
      bySlot.set(slot, info);
    }
    if (!cooling) info.holds++;
    if (grace !== undefined) info.interruptible = true;
    if (interrupted) info.interrupted ??= { ...interrupted };
    info.remaining = Math.max(info.remaining, expires - now);
  }
  return { key, holders: [...bySlot.values()], waiters: waiters.map(describe) };
}

function* batches(keys: string[]): Generator<string[]> {
  for (let i = 0; i < keys.length; i += MAX_KEYS) yield keys.slice(i, i + MAX_KEYS);
}

/** Says whether there was a holder to end, and who it was, as far as the store could say. */
export async function force(
  store: Store,
  key: string,
  options: ForceReleaseOptions,
): Promise<{ released: boolean; ended: HolderInfo[] }> {
  isKey("key", key);
  const { held, ended } = await store.forceRelease(key, checkOptions(options, { fence: safeInteger(1) }).fence);
  return { released: held, ended: toInfo(ended).holders };
}

/** Forces each key, a batch at a time, and says how many were held. */
export async function forceEach(store: Store, keys: string[]): Promise<number> {
  let count = 0;
  for (const batch of batches(keys)) {
    count += (await Promise.all(batch.map((key) => store.forceRelease(key)))).filter(({ held }) => held).length;
  }
  return count;
}

/** Batches of the keys that are held or waited for, each key once. */
export async function* inUse(store: Store, options: ListOptions): AsyncGenerator<Snapshot[]> {
  const { prefix = "" } = checkOptions(options, { prefix: text(0, 1024) });
  const seen = new Set<string>();
  for await (const page of store.scan(prefix)) {
    for (const batch of batches(page.filter((key) => !seen.has(key) && seen.add(key)))) {
      const snapshots = await store.inspect(batch);
      yield snapshots.filter(({ holders, waiters }) => holders.length || waiters.length);
    }
  }
}

/** One request does it, unless the key is a crowd or the request was slow. See lua/interrupt.lua. */
export async function interrupt(engine: Engine, key: string, options: InterruptOptions): Promise<boolean> {
  isKey("key", key);
  const { reason, fence } = checkOptions(options, { reason: text(0, 256), fence: safeInteger(1) });
  const database = soleDatabase(engine, "interrupt");
  const keys = [database.newMarker()];
  let last: { asked: boolean; upTo?: string; cursor?: string } = { asked: false, cursor: "0" };
  let asked = false;
  while (last.cursor) {
    const args = [{ reason, fence: fence?.toString(), upTo: last.upTo, cursor: last.cursor }];
    last = await runOnLock<typeof last>(database, key, { script: INTERRUPT, keys, args });
    asked ||= last.asked;
  }
  return asked;
}
