import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import process from "node:process";

type Row = [pid: number, parent: number, group: number, foregroundGroup: number];

/** Those of `pids` that are alive, and all that they have started. Without a process table, `pids` themselves. */
export function withDescendants(pids: number[]): number[] {
  const rows = processTable();
  if (!rows.length) return pids;
  const found = new Set(pids.filter((pid) => rows.some((row) => row[0] === pid)));
  for (const pid of found) for (const [child, parent] of rows) if (parent === pid) found.add(child);
  return [...found];
}

/** Whether this process is in the group that its terminal sends keystrokes to. */
export function inForeground(): boolean {
  return processTable().some(([pid, , group, foreground]) => pid === process.pid && group === foreground);
}

/** From /proc on Linux, where small containers have no `ps`. It leaves out zombies, which nobody there may reap. */
function processTable(): Row[] {
  try {
    if (process.platform === "linux") return readdirSync("/proc").filter(Number).flatMap(readStat);
    const text = execFileSync("ps", ["-A", "-o", "pid=,ppid=,pgid=,tpgid=,stat="], { encoding: "utf8" });
    const rows = text.trim().split("\n").map((line) => line.trim().split(/\s+/));
    return rows.filter((row) => !row[4].startsWith("Z")).map((row) => row.slice(0, 4).map(Number) as Row);
  } catch {
    return [];
  }
}

function readStat(pid: string): Row[] {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, "utf8");
    const fields = stat.slice(stat.lastIndexOf(")") + 2).split(" ");
    const [state, parent, group, , , foreground] = fields;
    const threads = Number(fields[17]);
    return state === "Z" && threads <= 1 ? [] : [[pid, parent, group, foreground].map(Number) as Row];
  } catch {
    return [];
  }
}
