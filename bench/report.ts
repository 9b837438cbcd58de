import type { Figures } from "./workloads.ts";

export interface Results {
  /** By library, with no delay and with 20 ms. */
  near: Record<string, Figures>;
  far: Record<string, Figures>;
  queues: Record<number, Figures>;
  heaps: Figures;
}

/** Each figure's label, its decimals, and which way is better. */
export const ROWS: Record<string, [label: string, decimals: number, better?: "more" | "less"]> = {
  roundTrip: ["round trip, measured (ms)", 2],
  freeRate: ["free key: sections a second", 1, "more"],
  freeRequests: ["free key: requests", 1, "less"],
  freeBilled: ["free key: billed commands", 1, "less"],
  freeBytes: ["free key, used again: bytes sent", 0, "less"],
  newKeyBytes: ["free key, new: bytes sent", 0, "less"],
  fullSpeed: ["256 at a time: sections a second", 0, "more"],
  handOverMs: ["hand-over, median (ms)", 1, "less"],
  handOver: ["hand-over, median (round trips)", 2, "less"],
  hotRate: ["32 clients: sections a second", 1, "more"],
  hotShare: ["32 clients: % of the limit", 0, "more"],
  hotWait: ["32 clients: 99th-percentile wait (s)", 2, "less"],
  hotRequests: ["32 clients: requests a section", 1, "less"],
  hotBilled: ["32 clients: billed commands a section", 1, "less"],
  longWait: ["one waiter for 8 s: requests", 0, "less"],
};

export function table(rows: (string | number)[][]): string {
  const [heading, ...rest] = rows.map((row) => `| ${row.join(" | ")} |`);
  return [heading, `| --- ${"| --: ".repeat(rows[0].length - 1)}|`, ...rest].join("\n");
}

export function comparison(byLibrary: Record<string, Figures>): string {
  const [names, columns] = [Object.keys(byLibrary), Object.values(byLibrary)];
  const rows = Object.entries(ROWS).filter(([name]) => name in columns[0]).map(([name, [label, decimals, better]]) => {
    const cells = columns.map((figures) => figures[name].toFixed(decimals));
    const wins = (cell: string) => better && (Number(cell) - Number(cells[0])) * (better === "more" ? 1 : -1) > 0;
    return [label, ...cells.map((cell, i) => wins(cell) && !names[i].startsWith("edge-lock") ? `**${cell}**` : cell)];
  });
  return table([["", ...names], ...rows]);
}

export function tables({ near, far, queues, heaps }: Results): string {
  const queueRows = Object.entries(queues).map((
    [waiters, micros],
  ) => [waiters, ...Object.values(micros).map(Math.round)]);
  return [
    "**Bold** marks each figure where a peer beats the first column.",
    "### With 20 ms added to the round trip",
    comparison(far),
    "### With no delay added",
    comparison(near),
    "### Long queues and memory, edge-lock alone",
    table([["waiters on one key", "script, median (µs)", "99th percentile", "slowest"], ...queueRows]),
    table([["distinct keys so far", "heap (MB)"], ...Object.entries(heaps).map(([keys, mb]) => [keys, mb.toFixed(1)])]),
  ].join("\n\n");
}

/** Measures at each size in turn, and gives a table with a column for each. */
export async function columns<Size extends string | number>(
  title: string,
  sizes: Size[],
  measure: (size: Size) => Promise<Record<string, string | number>>,
): Promise<string> {
  const results = await Array.fromAsync(sizes, measure);
  const text = table([
    [title, ...sizes],
    ...Object.keys(results[0]).map((row) => [row, ...results.map((r) => r[row])]),
  ]);
  console.error(text);
  return text;
}
