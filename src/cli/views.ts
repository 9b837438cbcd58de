import type { HolderInfo } from "../lock/inspection.ts";
import type { Locker } from "../locker.ts";
import type { UsageStats, UsageTotals } from "../observe/stats.ts";
import { printable } from "../support/printable.ts";
import type { View } from "./display.ts";
import { formatDuration } from "./duration.ts";
import { table } from "./output.ts";
import { type Entry, findLocks, type Lock, patternHint, readLock } from "./search.ts";

function modeOf({ mode, limit }: Entry): string {
  return mode === "exclusive" && limit ? "semaphore" : mode;
}

function limitOf({ mode, limit }: Entry): string | number {
  return limit ?? (mode === "shared" ? "-" : 1);
}

/** Whether it can be interrupted, or has been. */
function interruptOf({ interruptible, interrupted }: Partial<HolderInfo>): string {
  if (interrupted) return interrupted.reason ? `interrupted: ${interrupted.reason}` : "interrupted";
  return interruptible ? "interruptible" : "-";
}

export function listView(locker: Locker, prefix: string): View<Lock[]> {
  const heading = ["KEY", "MODE", "HOLDERS", "WAITERS", "LIMIT", "AGE", "LEFT", "INTERRUPT", "LABEL", "OWNER"];
  const row = ({ key, holders, waiters }: Lock) => {
    const [first] = holders;
    if (!first) return [key, "-", 0, waiters.length, "-", "-", "-", "-", "-", "-"];
    const left = holders.reduce((most, { remaining }) => Math.max(most, remaining), 0);
    const mode = holders.some(({ holds }) => holds) ? modeOf(first) : "cooldown";
    const times = [first.age, left].map(formatDuration);
    const notable = holders.find((each) => each.interrupted) ?? holders.find((each) => each.interruptible) ?? first;
    const who = [interruptOf(notable), first.label ?? "-", first.owner ?? "-"];
    return [key, mode, holders.length, waiters.length, limitOf(first), ...times, ...who];
  };
  return {
    read: async () => (await findLocks(locker, prefix)).locks,
    isEmpty: (locks) => !locks.length,
    render: (locks) => locks.length ? table(heading, locks.map(row)) : "No locks.",
  };
}

export function showView(locker: Locker, key: string): View<Lock> {
  const terms = (
    entry: Entry,
  ) => [modeOf(entry), entry.permits, limitOf(entry), entry.owner ?? "-", formatDuration(entry.age)];
  const who = ({ label = "-", meta }: Entry) => [label, meta === undefined ? "-" : JSON.stringify(meta)];
  return {
    read: () => readLock(locker, key),
    isEmpty: ({ holders, waiters }) => !holders.length && !waiters.length,
    render({ holders, waiters }) {
      const rows = [
        ...holders.map((holder) => {
          const { holds, remaining, fence, slot } = holder;
          const state = holds ? "holding" : "cooldown";
          return [
            state,
            ...terms(holder),
            formatDuration(remaining),
            fence,
            slot,
            holds,
            interruptOf(holder),
            ...who(holder),
          ];
        }),
        ...waiters.map((
          waiter,
          i,
        ) => [`waiting ${i + 1}`, ...terms(waiter), "-", "-", "-", "-", interruptOf(waiter), ...who(waiter)]),
      ];
      const heading = "STATE MODE PERMITS LIMIT OWNER AGE LEFT FENCE SLOT HOLDS INTERRUPT LABEL META".split(" ");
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
