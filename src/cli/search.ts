import { engineOf } from "../lock/engine.ts";
import { type HolderInfo, inUse, toInfo, type WaiterInfo } from "../lock/inspection.ts";
import { isKey } from "../lock/options.ts";
import type { Locker } from "../locker.ts";
import { type Snapshot, type StoredWaiter, UNLIMITED } from "../lock/store/protocol.ts";

/** `limit` is there for a semaphore, and for readers that have one. */
export type Entry<Info = WaiterInfo> = Info & { limit?: number };

/** What `Locker.inspect` gives, with the limits. */
export interface Lock {
  key: string;
  holders: Entry<HolderInfo>[];
  waiters: Entry[];
}

function toLock(snapshot: Snapshot): Lock {
  const { key, holders, waiters } = toInfo(snapshot);
  const limitOf = ({ shared, limit }: StoredWaiter) => limit === (shared ? UNLIMITED : 1) ? {} : { limit };
  const bySlot = new Map(snapshot.holders.map((holder) => [holder.slot, limitOf(holder)]));
  return {
    key,
    holders: holders.map((holder) => ({ ...holder, ...bySlot.get(holder.slot) })),
    waiters: waiters.map((waiter, position) => ({ ...waiter, ...limitOf(snapshot.waiters[position]) })),
  };
}

export async function readLock(locker: Locker, key: string): Promise<Lock> {
  isKey("key", key);
  return toLock((await engineOf(locker).store.inspect([key]))[0]);
}

/** The locks whose keys start with `text`, sorted. If there are none, its `*` and `?` are taken as wildcards. */
export async function findLocks(locker: Locker, text: string): Promise<{ locks: Lock[]; isPattern: boolean }> {
  const candidates: Lock[] = [];
  const prefix = text.split(/[*?]/)[0];
  for await (const batch of inUse(engineOf(locker).store, { prefix })) candidates.push(...batch.map(toLock));
  candidates.sort((a, b) => a.key < b.key ? -1 : 1);
  const literal = candidates.filter(({ key }) => key.startsWith(text));
  if (literal.length || !candidates.length) return { locks: literal, isPattern: false };

  const escaped = text.replace(/[\\^$.+()[\]{}|]/g, "\\$&").replace(/\*+/g, ".*").replaceAll("?", ".");
  const pattern = new RegExp(`^${escaped}$`, "su");
  return { locks: candidates.filter(({ key }) => pattern.test(key)), isPattern: true };
}

/** The longest part of a pattern that has no wildcard. */
export function literalPart(pattern: string): string {
  return pattern.split(/[*?]/).reduce((longest, part) => part.length > longest.length ? part : longest);
}

/** For a command that takes one key, and found nothing under it. */
export function patternHint(key: string): string {
  return /[*?]/.test(key) ? " Only list and clear take a pattern." : "";
}
