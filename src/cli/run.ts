import { spawn } from "node:child_process";
import { constants, hostname } from "node:os";
import process from "node:process";
import { engineOf, runUnder } from "../lock/engine.ts";
import type { LockEvent } from "../lock/events.ts";
import type { Lease } from "../lock/lease.ts";
import { toKeys } from "../lock/options.ts";
import type { Locker } from "../locker.ts";
import type { Invocation } from "./arguments.ts";
import { parseDuration } from "./duration.ts";
import { Failure } from "./failure.ts";
import { tell } from "./output.ts";
import { inForeground, withDescendants } from "./processes.ts";

const PASSED_ON: NodeJS.Signals[] = process.platform === "win32"
  ? ["SIGINT"]
  : ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR2"];
/** How long a command has between SIGTERM and SIGKILL once the lease is lost. */
const GRACE = 2_000;

const statusOf = (signal: NodeJS.Signals) => 128 + constants.signals[signal];

/** A listener for the Locker of `run`. A lock that is free at once prints nothing. */
export function announceWait({ type, key }: LockEvent): void {
  if (type === "queued") tell(`waiting for ${JSON.stringify(key)}; \`edge-lock show\` says who has it`);
}

/** Like flock(1): waits for the lock, runs the program under it, and gives the program's exit status. */
export async function run(locker: Locker, { operands: [key], flags, program }: Invocation): Promise<number> {
  const waiting = new AbortController();
  let onSignal = (signal: NodeJS.Signals) => waiting.abort(new Failure(`${signal} ended the wait`, statusOf(signal)));
  for (const signal of PASSED_ON) process.on(signal, () => onSignal(signal));

  const engine = engineOf(locker);
  const settings = engine.settings({
    wait: parseDuration("wait", flags.wait) ?? Infinity,
    ttl: parseDuration("ttl", flags.ttl),
    maxHold: parseDuration("max-hold", flags["max-hold"]),
    cooldown: parseDuration("cooldown", flags.cooldown),
    limit: flags.limit === undefined ? undefined : Number(flags.limit),
    mode: flags.shared ? "shared" : "exclusive",
    // Not the arguments, which may hold secrets.
    meta: { command: program[0].slice(0, 200), host: hostname(), pid: process.pid },
    signal: waiting.signal,
  });
  const label = `${hostname()} pid ${process.pid}`;
  return await runUnder(await engine.acquire(toKeys(key), { ...settings, label }), (lease) => {
    waiting.signal.throwIfAborted();
    const child = start(program, lease);
    onSignal = child.passOn;
    return child.status;
  });
}

function start([file, ...args]: string[], lease: Lease) {
  const env = { ...process.env, EDGE_LOCK_FENCE: String(lease.fence), EDGE_LOCK_SLOT: String(lease.slot) };
  // It stays in our process group, so it keeps the terminal, and dies with us when the group is killed.
  const child = spawn(file, args, { stdio: "inherit", env });
  // Remembered between signals, since a process whose parent has died can no longer be traced to the command.
  let family = child.pid ? [child.pid] : [];
  const kill = (signal: NodeJS.Signals) => {
    family = withDescendants(family);
    for (const pid of family) {
      try {
        process.kill(pid, signal);
      } catch { /* It has already gone. */ }
    }
  };
  // A terminal sends Ctrl-C to the whole group, and to many tools a second one means "quit without cleaning up".
  const passOn = (signal: NodeJS.Signals) => /^SIG(INT|QUIT)$/.test(signal) && inForeground() || kill(signal);

  let killer: ReturnType<typeof setTimeout> | undefined;
  lease.signal.addEventListener("abort", () => {
    kill("SIGTERM");
    killer = setTimeout(() => kill("SIGKILL"), GRACE);
  });
  const status = new Promise<number>((resolve, reject) => {
    child.once("error", ({ code }: Error & { code?: string }) => {
      const missing = code === "ENOENT";
      reject(new Failure(`cannot run ${file}: ${missing ? "not found" : code}`, missing ? 127 : 126));
    });
    child.once("exit", (code, signal) => {
      if (lease.signal.aborted) kill("SIGKILL");
      clearTimeout(killer);
      family = [];
      resolve(signal ? statusOf(signal) : code ?? 1);
    });
  });
  return { status, passOn };
}
