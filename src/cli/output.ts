import process from "node:process";
import { printable } from "../support/printable.ts";
import { DAY } from "../support/time.ts";

export const UNITS: Record<string, number> = { d: DAY, h: 3_600_000, m: 60_000, s: 1_000, ms: 1 };
const CODES = { bold: 1, red: 31, green: 32, yellow: 33 };
const WIDE = /[\p{Emoji_Presentation}\p{sc=Han}\p{sc=Hangul}\u3000-\u30ff\uff01-\uff60]|\ufe0f/u;
const graphemes = new Intl.Segmenter();

/** Unlike `console.log` on Deno, this notices a closed pipe, which is what ends `--watch | head`. */
export function print(text: string): void {
  process.stdout.write(`${text}\n`);
}

/** A line for the person at the terminal, beside the command's output. It may quote a URL typed in the wrong place. */
export function tell(message: string): void {
  console.error(`edge-lock: ${printable(message.replace(/(rediss?:\/\/).*@/is, "$1[password]@"))}`);
}

export function paint(style: keyof typeof CODES, text: string): string {
  const wanted = process.stdout.isTTY && !process.env.NO_COLOR && process.env.TERM !== "dumb";
  return wanted ? `\x1b[${CODES[style]}m${text}\x1b[0m` : text;
}

/** Aligned columns under a bold heading, with every cell made safe to print. One with no value shows a dash. */
export function table(heading: string, rows: (string | number | null | undefined)[][]): string {
  const columns = heading.split(" ");
  const cells = [columns, ...rows].map((row) => columns.map((_, i) => printable(String(row[i] ?? "-"))));
  const widths = columns.map((_, i) => cells.reduce((most, row) => Math.max(most, width(row[i])), 0));
  const [first, ...rest] = cells.map((row) =>
    row.map((cell, i) => cell + " ".repeat(widths[i] - width(cell))).join("  ").trimEnd()
  );
  return [paint("bold", first), ...rest].join("\n");
}

/** One line of JSON. The escapes that `printable` adds are JSON's own, so the value is unchanged. */
export function json(value: unknown): string {
  return printable(JSON.stringify(value));
}

/** `text` as one word of a shell command, so that a name from Redis which is pasted there runs nothing. */
export function shellWord(text: string): string {
  // In `$'…'`, a shell reads the escapes of `printable`. One that lacks this form would end the word at a `\'`.
  if (printable(text) !== text) return `$'${printable(text.replaceAll("\\", "\\\\").replaceAll("'", "\\x27"))}'`;
  return /^[\w@%+:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

export function formatDuration(ms?: number | null): string {
  if (ms === undefined || ms === null) return "-";
  const [unit, size] = Object.entries(UNITS).find(([, size]) => ms >= size) ?? ["ms", 1];
  return `${(ms / size).toFixed(unit === "ms" ? 0 : 1)}${unit}`;
}

function width(text: string): number {
  if (/^[ -~]*$/.test(text)) return text.length;
  return [...graphemes.segment(text)].reduce((sum, { segment }) => sum + (WIDE.test(segment) ? 2 : 1), 0);
}
