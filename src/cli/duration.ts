import { DAY } from "../support/time.ts";
import { Failure } from "./failure.ts";

const UNITS: Record<string, number> = { d: DAY, h: 3_600_000, m: 60_000, s: 1_000, ms: 1 };
const PART = /(\d+(?:\.\d+)?)(ms|[smhd])/g;

/** Reads `30s`, `1m30s` or `0`. A bare number is refused: flock(1) means seconds by it, and the library milliseconds. */
export function parseDuration(flag: string, text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  if (text === "0") return 0;
  if (!text || text.replace(PART, "")) {
    throw new Failure(`--${flag} takes a duration such as 500ms, 30s or 5m: ${text}`);
  }
  return [...text.matchAll(PART)].reduce((sum, [, amount, unit]) => sum + Number(amount) * UNITS[unit], 0);
}

export function formatDuration(ms: number): string {
  const [unit, size] = Object.entries(UNITS).find(([, size]) => ms >= size) ?? ["ms", 1];
  return `${(ms / size).toFixed(unit === "ms" ? 0 : 1)}${unit}`;
}
