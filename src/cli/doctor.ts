import { engineOf, soleDatabase } from "../lock/engine.ts";
import type { Locker } from "../locker.ts";
import { printable } from "../printable.ts";
import type { Database } from "../store/database.ts";
import { Probe } from "../store/probe.ts";
import { ignore, sleep, timed, within } from "../time.ts";
import { formatDuration } from "./duration.ts";
import { toFailure } from "./failure.ts";
import { paint } from "./output.ts";

type Finding = [verdict: keyof typeof COLOURS, detail: string];
const COLOURS = { ok: "green", warn: "yellow", fail: "red" } as const;

/** Checks each assumption in turn. `warn` means that locks work, but more slowly; `fail` gives the status 1. */
export async function doctor(locker: Locker): Promise<number> {
  const database = soleDatabase(engineOf(locker), "doctor");
  const probe = new Probe(database);
  await probe.ping();
  const roundTrip = await median(() => timed(() => probe.ping()));

  const checks: Record<string, () => Finding | Promise<Finding>> = {
    "round trip": () => ["ok", `${roundTrip.toFixed(1)} ms, the median of 5`],
    "scripts": async () => {
      // The second call goes by hash.
      const works = (await probe.scripts()).works && (await probe.scripts()).works;
      return works ? ["ok", "EVAL, EVALSHA, cjson and SET GET work"] : ["fail", "SET GET or long numbers misbehave"];
    },
    "server time": () => serverTime(probe),
    "key locking": () =>
      database.rest.known.keyLocking
        ? ["ok", "the allow-key-locking flag is accepted"]
        : ["warn", "the allow-key-locking flag is refused, so scripts run without it"],
    "publishing": async () =>
      await probe.publish() ? ["ok", "a script can publish"] : ["warn", "a script cannot publish, so waiters poll"],
    "wake-ups": async () =>
      await hearsWakeup(database, probe)
        ? ["ok", "a published message arrived over /subscribe"]
        : ["warn", "no message arrived over /subscribe, so waiters poll"],
    "hand-over": async () => {
      const ms = await median(() => handOver(locker, `doctor:${probe.id}`, roundTrip));
      return ["ok", `${ms.toFixed(1)} ms from release to the next holder, the median of 5`];
    },
  };

  let status = 0;
  for (const [name, check] of Object.entries(checks)) {
    const [verdict, detail] = await Promise.resolve().then(check).catch((e): Finding => ["fail", toFailure(e).message]);
    if (verdict === "fail") status = 1;
    console.log(`${paint(COLOURS[verdict], verdict.padEnd(4))}  ${name.padEnd(11)}  ${printable(detail)}`);
  }
  return status;
}

async function serverTime(probe: Probe): Promise<Finding> {
  const started = performance.now();
  const first = await probe.scripts();
  await sleep(200);
  const { now } = await probe.scripts();
  const passed = now - first.now;
  if (passed < 190 || passed > performance.now() - started + 10) return ["fail", "TIME does not keep pace in scripts"];
  return ["ok", `TIME advances in scripts, ${formatDuration(Math.abs(now - Date.now()))} from this machine's clock`];
}

async function hearsWakeup(database: Database, probe: Probe): Promise<boolean> {
  let close: (() => void) | undefined;
  const heard = new Promise<boolean>((resolve) => {
    close = database.broadcasts(probe.id)?.subscribe(({ type }) => {
      if (type === "live") probe.publish().catch(ignore);
      else resolve(type === "message");
    }, 0)?.close;
  });
  return await within(heard, 3_000, () => false).finally(close);
}

async function handOver(locker: Locker, key: string, roundTrip: number): Promise<number> {
  const first = await locker.acquire(key);
  const second = locker.withLock(key, (lease) => ({ at: performance.now(), fence: lease.fence }));
  second.catch(ignore);
  await sleep(100 + 6 * roundTrip);
  const released = performance.now();
  const [held, { at, fence }] = await Promise.all([first.release(), second]);
  if (!held || at < released || fence <= first.fence) throw new Error("the lock did not pass from holder to waiter");
  return at - released;
}

async function median(measure: () => Promise<number>): Promise<number> {
  const times = [];
  while (times.length < 5) times.push(await measure());
  return times.sort((a, b) => a - b)[2];
}
