// The commands that look at locks, and those that end them.
import process from "node:process";
import { createInterface } from "node:readline";
import { engineOf } from "../lock/engine.ts";
import { force, forceEach, type HolderInfo, inUse, toInfo, type WaiterInfo } from "../lock/inspection.ts";
import { isKey } from "../lock/options.ts";
import { type Snapshot, type StoredWaiter, UNLIMITED } from "../lock/store/protocol.ts";
import { UsageStats } from "../observe/stats.ts";
import { printable } from "../support/printable.ts";
import type { Context } from "./connection.ts";
import { display } from "./display.ts";
import { Failure } from "./failure.ts";
import { findHints, suggestion } from "./hints.ts";
import { counted, formatDuration, json, print, table, tell } from "./output.ts";

/** A holder or a waiter. `limit` is there for a semaphore, and for readers that have one. */
type Entry = WaiterInfo & Partial<HolderInfo> & { limit?: number };
type Lock = ReturnType<typeof toLock>;

export function list(context: Context): Promise<number> {
  const [text = ""] = context.operands;
  const literalPart = text.split(/[*?]/).reduce((longest, part) => part.length > longest.length ? part : longest);
  const row = ({ key, holders, waiters }: Lock) => {
    const [first] = holders;
    if (!first) return [key, null, 0, waiters.length];
    const left = holders.reduce((most, { remaining }) => Math.max(most, remaining), 0);
    const mode = holders.some(({ holds }) => holds) ? modeOf(first) : "cooldown";
    const times = [first.age, left].map(formatDuration);
    const notable = holders.find((each) => each.interrupted) ?? holders.find((each) => each.interruptible) ?? first;
    const who = [interruptOf(notable), first.label, first.owner];
    const fence = holders.length === 1 ? first.fence : "several";
    return [key, mode, holders.length, waiters.length, limitOf(first), ...times, fence, ...who];
  };
  const heading = "KEY MODE HOLDERS WAITERS LIMIT AGE LEFT FENCE INTERRUPT LABEL OWNER";
  return display(context, {
    read: async () => (await findLocks(context, text)).locks,
    isEmpty: (locks) => !locks.length,
    findHints: () => findHints(context, literalPart),
    render: (locks) => locks.length ? table(heading, locks.map(row)) : "No locks.",
  });
}

export function show(context: Context): Promise<number> {
  const { locker, operands: [key] } = context;
  isKey("key", key);
  return display<Lock>(context, {
    read: async () => toLock((await engineOf(locker).store.inspect([key]))[0]),
    isEmpty: isFree,
    findHints: () => findHints(context, key),
    render: (lock) => isFree(lock) ? `${printable(key)} is free.${patternHint(key)}` : tableOf(lock),
  });
}

export function stats(context: Context): Promise<number> {
  const { redis, prefix, operands: [only] } = context;
  const usage = new UsageStats({ redis, prefix });
  return display(context, {
    async read() {
      const all = only ? [] : [{ tag: null, value: null, ...await usage.totals() }];
      const byValue = [];
      for (const tag of only ? [only] : await usage.tags()) {
        const read = async (value: string) => ({ tag, value, ...await usage.totals(tag, value) });
        byValue.push(...await Promise.all((await usage.values(tag)).map(read)));
      }
      return [...all, ...byValue];
    },
    render(totals) {
      if (!totals.some(({ requests }) => requests)) return "No statistics. A Locker records them through UsageStats.";
      const rows = totals.map(({ tag, value, requests, grants, refusals, waited, held }) => {
        return [tag ?? "(all)", value ?? "", requests, grants, refusals, formatDuration(waited), formatDuration(held)];
      });
      return table("TAG VALUE REQUESTS GRANTS REFUSALS WAITED HELD", rows);
    },
  });
}

/** Asks the key's interruptible holders and waiters to stop. It does not wait until they have. */
export async function interrupt(context: Context): Promise<number> {
  const { locker, operands: [key], flags, fence } = context;
  const interrupted = await locker.interrupt(key, { reason: flags.reason, fence });
  const text = interrupted ? `Interrupted ${key}.` : await whyNobody(context);
  print(flags.json ? json({ key, interrupted }) : printable(text));
  return 0;
}

/** Finding nobody is no failure, so that the command may be repeated. */
export async function release(context: Context): Promise<number> {
  const { locker, operands: [key], flags, fence } = context;
  const { released, ended } = await force(engineOf(locker).store, key, { fence });
  const lines = [printable(released ? `Released ${key}.` : await whyNobody(context))];
  const rows = ended.map(({ holds, fence, owner, age, label, meta }) => {
    return [holds ? "holder" : "cooldown", fence, owner, formatDuration(age), label, JSON.stringify(meta)];
  });
  if (rows.length) lines.push(table("ENDED FENCE OWNER AGE LABEL META", rows));
  else if (released) tell("the reply that said whom it ended was lost");
  print(flags.json ? json({ key, released, ended }) : lines.join("\n"));
  return 0;
}

/** Why `interrupt` or `release` did nothing. For a key that is free, it also tells what may have been meant. */
async function whyNobody(context: Context): Promise<string> {
  const { locker, command, operands: [key], fence } = context;
  const lock = await locker.inspect(key);
  if (isFree(lock)) (await findHints(context, key)).forEach(tell);
  const meant = lock.holders.filter((holder) => fence === undefined || holder.fence === fence);
  if (fence !== undefined && !meant.length && !isFree(lock)) return `No holder of ${key} has the fence ${fence}.`;
  if (command === "release" || isFree(lock)) return `${key} was not held.${patternHint(key)}`;
  const cure = suggestion(context, meant.length === 1 ? `release --fence ${meant[0].fence}` : "release", key);
  return `Nobody was interrupted: only an interruptible call can be. ${cure} takes ${key} by force.`;
}

export async function clear(context: Context): Promise<number> {
  const { locker, operands: [text = ""], flags } = context;
  const { locks, isPattern } = await findLocks(context, text);
  let keys = locks.map(({ key }) => key);
  const count = counted(keys.length, "lock");
  if (keys.length && !flags.yes) {
    const shown = printable(keys.slice(0, 5).join(", ")) + (keys.length > 5 ? ", ..." : "");
    await confirm(`Release ${count} (${shown})? Their holders may still be working.`);
  } else if (keys.length && isPattern) {
    // A script may mean the `*` literally, and releasing a live holder's key is not undone.
    tell(`with --yes, ${text} is the start of the keys and no pattern; as a pattern it matches ${count}`);
    keys = [];
  }
  // Only the keys that were agreed to, not those taken since.
  print(`Released ${counted(await forceEach(engineOf(locker).store, keys), "lock")}.`);
  return 0;
}

async function confirm(question: string): Promise<void> {
  process.stderr.write(`${question} [y/N] `);
  for await (const answer of createInterface({ input: process.stdin })) {
    if (/^y(es)?$/i.test(answer.trim())) return;
    throw new Failure("nothing was released", 1);
  }
  process.stderr.write("\n");
  throw new Failure("clear got no answer; pass --yes to go ahead without one");
}

/** The locks whose keys start with `text`, sorted. If there are none, its `*` and `?` are taken as wildcards. */
async function findLocks({ locker }: Context, text: string): Promise<{ locks: Lock[]; isPattern: boolean }> {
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

/** What `Locker.inspect` gives, with the limits. */
function toLock(snapshot: Snapshot) {
  const { key, holders, waiters } = toInfo(snapshot);
  const limitOf = ({ shared, limit }: StoredWaiter) => limit === (shared ? UNLIMITED : 1) ? {} : { limit };
  const bySlot = new Map(snapshot.holders.map((holder) => [holder.slot, limitOf(holder)]));
  return {
    key,
    holders: holders.map((holder) => ({ ...holder, ...bySlot.get(holder.slot) })),
    waiters: waiters.map((waiter, position) => ({ ...waiter, ...limitOf(snapshot.waiters[position]) })),
  };
}

function isFree({ holders, waiters }: Record<"holders" | "waiters", unknown[]>): boolean {
  return !holders.length && !waiters.length;
}

function tableOf({ holders, waiters }: Lock): string {
  const row = (state: string, entry: Entry) => {
    const { permits, owner, age, remaining, fence, slot, holds, label, meta } = entry;
    const terms = [modeOf(entry), permits, limitOf(entry), owner, formatDuration(age), formatDuration(remaining)];
    return [state, ...terms, fence, slot, holds, interruptOf(entry), label, JSON.stringify(meta)];
  };
  return table("STATE MODE PERMITS LIMIT OWNER AGE LEFT FENCE SLOT HOLDS INTERRUPT LABEL META", [
    ...holders.map((holder) => row(holder.holds ? "holding" : "cooldown", holder)),
    ...waiters.map((waiter, i) => row(`waiting ${i + 1}`, waiter)),
  ]);
}

function modeOf({ mode, limit }: Entry): string {
  return mode === "exclusive" && limit ? "semaphore" : mode;
}

function limitOf({ mode, limit }: Entry): string | number {
  return limit ?? (mode === "shared" ? "-" : 1);
}

/** Whether it can be interrupted, or has been. */
function interruptOf({ interruptible, interrupted }: Entry): string {
  if (interrupted) return interrupted.reason ? `interrupted: ${interrupted.reason}` : "interrupted";
  return interruptible ? "interruptible" : "-";
}

/** For a command that takes one key, and found nothing under it. */
function patternHint(key: string): string {
  return /[*?]/.test(key) ? " Only list and clear take a pattern." : "";
}
