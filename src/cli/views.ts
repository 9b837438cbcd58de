import process from "node:process";
import type { Locker } from "../locker.ts";
import type { UsageStats, UsageTotals } from "../observe/stats.ts";
import { printable } from "../support/printable.ts";
import { sleep } from "../support/time.ts";
import type { Flags } from "./arguments.ts";
import { formatDuration, parseDuration } from "./duration.ts";
import { toFailure } from "./failure.ts";
import { quitKey } from "./keyboard.ts";
import { json, print, table } from "./output.ts";
import { type Entry, findLocks, type Lock, patternHint, readLock } from "./search.ts";

/** Something to print, as data and as text. */
export interface View<T> {
  read(): Promise<T>;
  render(data: T): string;
}

/** Prints a view once, or with `--watch` until the user quits. Only a failure of the first look ends a watch. */
export async function display<T>(view: View<T>, flags: Flags): Promise<number> {
  const interval = Math.max(parseDuration("interval", flags.interval) ?? 2_000, 100);
  const look = async () => (flags.json ? json : view.render)(await view.read());
  const watch = async (text: string): Promise<never> => {
    while (true) {
      if (flags.json) print(text);
      else print(process.stdout.isTTY ? `\x1b[H\x1b[2J${text}\n\nPress q to quit.` : `${text}\n`);
      await sleep(interval);
      text = await look().catch((error) => {
        const { message } = toFailure(error);
        return flags.json ? json({ error: message }) : printable(message);
      });
    }
  };
  const first = await look();
  if (flags.watch) return await Promise.race([quitKey(), watch(first)]);
  print(first);
  return 0;
}

function modeOf({ mode, limit }: Entry): string {
  return mode === "exclusive" && limit ? "semaphore" : mode;
}

function limitOf({ mode, limit }: Entry): string | number {
  return limit ?? (mode === "shared" ? "-" : 1);
}

export function listView(locker: Locker, prefix: string): View<Lock[]> {
  const heading = ["KEY", "MODE", "HOLDERS", "WAITERS", "LIMIT", "AGE", "LEFT", "OWNER"];
  const row = ({ key, holders, waiters }: Lock) => {
    const [first] = holders;
    if (!first) return [key, "-", 0, waiters.length, "-", "-", "-", "-"];
    const left = holders.reduce((most, { remaining }) => Math.max(most, remaining), 0);
    const mode = holders.some(({ holds }) => holds) ? modeOf(first) : "cooldown";
    const times = [first.age, left].map(formatDuration);
    return [key, mode, holders.length, waiters.length, limitOf(first), ...times, first.owner ?? "-"];
  };
  return {
    read: async () => (await findLocks(locker, prefix)).locks,
    render: (locks) => locks.length ? table(heading, locks.map(row)) : "No locks.",
  };
}

export function showView(locker: Locker, key: string): View<Lock> {
  const terms = (
    entry: Entry,
  ) => [modeOf(entry), entry.permits, limitOf(entry), entry.owner ?? "-", formatDuration(entry.age)];
  const meta = (entry: Entry) => entry.meta === undefined ? "-" : JSON.stringify(entry.meta);
  return {
    read: () => readLock(locker, key),
    render({ holders, waiters }) {
      const rows = [
        ...holders.map((holder) => {
          const { holds, remaining, fence, slot } = holder;
          const state = holds ? "holding" : "cooldown";
          return [state, ...terms(holder), formatDuration(remaining), fence, slot, holds, meta(holder)];
        }),
        ...waiters.map((waiter, i) => [`waiting ${i + 1}`, ...terms(waiter), "-", "-", "-", "-", meta(waiter)]),
      ];
      const heading = ["STATE", "MODE", "PERMITS", "LIMIT", "OWNER", "AGE", "LEFT", "FENCE", "SLOT", "HOLDS", "META"];
      return rows.length ? table(heading, rows) : `${printable(key)} is free.${patternHint(key)}`;
    },
  };
}

type StatsRow = UsageTotals & { tag: string | null; value: string | null };

export function statsView(stats: UsageStats, only: string): View<StatsRow[]> {
  return {
    async read() {
      const rows: StatsRow[] = only ? [] : [{ tag: null, value: null, ...await stats.totals() }];
      for (const tag of only ? [only] : await stats.tags()) {
        const read = async (value: string) => ({ tag, value, ...await stats.totals(tag, value) });
        rows.push(...await Promise.all((await stats.values(tag)).map(read)));
      }
      return rows;
    },
    render(rows) {
      if (!rows.some(({ requests }) => requests)) return "No statistics. A Locker records them through UsageStats.";
      return table(
        ["TAG", "VALUE", "REQUESTS", "GRANTS", "REFUSALS", "WAITED", "HELD"],
        rows.map(({ tag, value, requests, grants, refusals, waited, held }) => [
          ...[tag ?? "(all)", value ?? "", requests, grants, refusals],
          ...[waited, held].map(formatDuration),
        ]),
      );
    },
  };
}
