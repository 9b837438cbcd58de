import { hostname } from "node:os";
import process from "node:process";
import { engineOf, runUnder } from "../lock/engine.ts";
import type { LockEvent } from "../lock/events.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import { toKeys } from "../lock/options.ts";
import { onAbort } from "../support/abort.ts";
import { ignore, within } from "../support/time.ts";
import { parseDuration } from "./arguments.ts";
import { Command, statusOf } from "./command.ts";
import type { Context } from "./connection.ts";
import { Failure } from "./failure.ts";
import { tell } from "./output.ts";

const PASSED_ON: NodeJS.Signals[] = process.platform === "win32"
  ? ["SIGINT"]
  : ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR2"];
/** How long a command has between SIGTERM and SIGKILL: by default after an interruption, and after a loss. */
const GRACE = { interrupted: 5_000, lost: 2_000 };
/** The lease's grace is this much longer than the command's, so that SIGKILL has worked before the key passes on. */
const TIME_TO_DIE = 5_000;

/** A listener for the Locker of `run`. A lock that is free at once prints nothing. */
export function announceWait({ type, key }: LockEvent): void {
  if (type === "queued") tell(`waiting for ${JSON.stringify(key)}; \`edge-lock show\` says who has it`);
}

/** Like flock(1): waits for the lock, runs the program under it, and gives the program's exit status. */
export async function run({ locker, operands: [key], flags, program }: Context): Promise<number> {
  const grace = parseDuration("grace", flags.grace) ?? GRACE.interrupted;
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
    ...flags.interruptible && { interruptible: true, grace: grace + TIME_TO_DIE },
    // Not the arguments, which may hold secrets.
    meta: { command: program[0].slice(0, 200), host: hostname(), pid: process.pid },
    signal: waiting.signal,
  });
  const lease = await engine.acquire(toKeys(key), { ...settings, label: `${hostname()} pid ${process.pid}` });
  return await runUnder(lease, () => {
    waiting.signal.throwIfAborted();
    lease.signal.throwIfAborted();
    const command = new Command(program, { EDGE_LOCK_FENCE: String(lease.fence), EDGE_LOCK_SLOT: String(lease.slot) });
    onSignal = (signal) => command.passOn(signal);
    return supervise(command, lease, grace);
  });
}

/** Gives the command's status. If it was interrupted, the lease is kept until its descendants have gone too. */
async function supervise(command: Command, lease: HeldLease, grace: number): Promise<number> {
  const { signal, lossSignal } = lease;
  onAbort(lossSignal, () => command.stop(GRACE.lost));
  onAbort(signal, () => {
    if (lossSignal.aborted) return;
    tell(`${signal.reason.message}; stopping the command`);
    command.stop(grace);
  });
  const status = await command.status;
  await within(command.stopped, Infinity, ignore, lossSignal).catch(ignore);
  if (lossSignal.aborted) command.send("SIGKILL");
  return status;
}
