import process from "node:process";
import type { LockInfo, WaiterInfo } from "../lock/inspection.ts";
import type { Locker } from "../locker.ts";
import type { UsageStats, UsageTotals } from "../observe/stats.ts";
import { printable } from "../printable.ts";
import { sleep } from "../time.ts";
import type { Flags } from "./arguments.ts";
import { formatDuration, parseDuration } from "./duration.ts";
import { toFailure } from "./failure.ts";
import { json, print, table } from "./output.ts";

/** Something to print, as data and as text. */
export interface View<T> {
  read(): Promise<T>;
  render(data: T): string;
}

/** Prints a view once, or with `--watch` until interrupted. Only a failure of the first look ends a watch. */
export async function display<T>(view: View<T>, flags: Flags): Promise<number> {
  const interval = Math.max(parseDuration("interval", flags.interval) ?? 2_000, 100);
  const look = async () => (flags.json ? json : view.render)(await view.read());
  let text = await look();
  while (flags.watch) {
    if (flags.json) print(text);
    else print(process.stdout.isTTY ? `\x1b[H\x1b[2J${text}` : `${text}\n`);
    await sleep(interval);
    text = await look().catch((error) => {
      const { message } = toFailure(error);
      return flags.json ? json({ error: message }) : printable(message);
    });
  }
  print(text);
  return 0;
}

export async function listAll(locker: Locker, prefix: string): Promise<LockInfo[]> {
  const locks = [];
  for await (const lock of locker.list({ prefix })) locks.push(lock);
  return locks.sort((a, b) => a.key < b.key ? -1 : 1);
}

export function listView(locker: Locker, prefix: string): View<LockInfo[]> {
  const row = ({ key, holders, waiters }: LockInfo) => {
    const [first] = holders;
    if (!first) return [key, "-", 0, waiters.length, "-", "-", "-"];
    const left = Math.max(...holders.map(({ remaining }) => remaining));
    const mode = holders.some(({ holds }) => holds) ? first.mode : "cooldown";
    return [
      key,
      mode,
      holders.length,
      waiters.length,
      formatDuration(first.age),
      formatDuration(left),
      first.owner ?? "-",
    ];
  };
  return {
    read: () => listAll(locker, prefix),
    render: (locks) =>
      locks.length ? table(["KEY", "MODE", "HOLDERS", "WAITERS", "AGE", "LEFT", "OWNER"], locks.map(row)) : "No locks.",
  };
}

export function showView(locker: Locker, key: string): View<LockInfo> {
  const terms = ({ mode, permits, owner, age }: WaiterInfo) => [mode, permits, owner ?? "-", formatDuration(age)];
  const meta = (entry: WaiterInfo) => entry.meta === undefined ? "-" : JSON.stringify(entry.meta);
  return {
    read: () => locker.inspect(key),
    render({ holders, waiters }) {
      const rows = [
        ...holders.map((holder) => {
          const { holds, remaining, fence, slot } = holder;
          const state = holds ? "holding" : "cooldown";
          return [state, ...terms(holder), formatDuration(remaining), fence, slot, holds, meta(holder)];
        }),
        ...waiters.map((waiter, i) => [`waiting ${i + 1}`, ...terms(waiter), "-", "-", "-", "-", meta(waiter)]),
      ];
      const heading = ["STATE", "MODE", "PERMITS", "OWNER", "AGE", "LEFT", "FENCE", "SLOT", "HOLDS", "META"];
      return rows.length ? table(heading, rows) : `${printable(key)} is free.`;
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
