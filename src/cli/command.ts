// The command of `run`: starting it, and stopping it with all that it started.
import { execFileSync, spawn } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { constants } from "node:os";
import process from "node:process";
import { ignore, now, within } from "../support/time.ts";
import { Failure } from "./failure.ts";

/** How often a command that is being stopped is looked at. */
const LOOK = 100;

export function statusOf(signal: NodeJS.Signals): number {
  return 128 + constants.signals[signal];
}

export class Command {
  /** Settles when the command's own process has ended. Others that it started may still run. */
  readonly status: Promise<number>;
  /** Resolves when nothing is left of a command that was told to stop, and at once for any other. */
  stopped: Promise<void> = Promise.resolve();
  /** Remembered between looks, since a process whose parent has died can no longer be traced to the command. */
  #family: number[];
  #hasExited = false;
  #killAt = Infinity;

  constructor([file, ...args]: string[], variables: Record<string, string>) {
    // It stays in our process group, so it keeps the terminal, and dies with us when the group is killed.
    const child = spawn(file, args, { stdio: "inherit", env: { ...process.env, ...variables } });
    this.#family = child.pid ? [child.pid] : [];
    this.status = new Promise((resolve, reject) => {
      child.once("error", ({ code }: Error & { code?: string }) => {
        const missing = code === "ENOENT";
        reject(new Failure(`cannot run ${file}: ${missing ? "not found" : code}`, missing ? 127 : 126));
      });
      child.once("exit", (code, signal) => {
        this.#hasExited = true;
        this.#family = this.#family.filter((pid) => pid !== child.pid);
        resolve(signal ? statusOf(signal) : code ?? 1);
      });
    });
  }

  /** A terminal sends Ctrl-C to the whole group, and to many tools a second one means "quit without cleaning up". */
  passOn(signal: NodeJS.Signals): void {
    if (!/^SIG(INT|QUIT)$/.test(signal) || !inForeground()) this.send(signal);
  }

  /** Signals the command and its descendants. */
  send(signal: NodeJS.Signals): void {
    for (const pid of this.#look()) {
      try {
        process.kill(pid, signal);
      } catch { /* It has already gone, or is not ours to signal. */ }
    }
  }

  /** Sends SIGTERM, and SIGKILL to what is left after `grace`. A second call can only bring that forward. */
  stop(grace: number): void {
    const isFirst = this.#killAt === Infinity;
    this.#killAt = Math.min(this.#killAt, now() + grace);
    if (!isFirst) return;
    this.send("SIGTERM");
    this.stopped = this.#watchUntilGone();
  }

  async #watchUntilGone(): Promise<void> {
    while (this.#look().length) {
      const untilKill = this.#killAt - now();
      if (untilKill <= 0) this.send("SIGKILL");
      const exit = this.#hasExited ? new Promise(ignore) : this.status;
      await within(exit, untilKill > 0 ? Math.min(untilKill, LOOK) : LOOK, ignore).catch(ignore);
    }
  }

  #look(): number[] {
    return this.#family = withDescendants(this.#family);
  }
}

type Row = [pid: number, parent: number, group: number, foregroundGroup: number];

/** Those of `pids` that are alive, and all that they have started. Without a process table, `pids` themselves. */
function withDescendants(pids: number[]): number[] {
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
