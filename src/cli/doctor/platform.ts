// What the library assumes of a database, and how fast it is.
import { engineOf, soleDatabase } from "../../lock/engine.ts";
import { Locker } from "../../locker.ts";
import type { RedisClient } from "../../redis/client.ts";
import type { Database } from "../../redis/database.ts";
import { Probe } from "./probe.ts";
import { ignore, sleep, timed, within } from "../../support/time.ts";
import { formatDuration } from "../duration.ts";
import { type Checks, type Finding, mustBe, ok, warn } from "./finding.ts";

const SLOW_ROUND_TRIP = 500;

/** Throws if the database cannot be reached at all. */
export async function platformChecks(redis: RedisClient, prefix: string, origin: string): Promise<Checks> {
  const locker = new Locker({ redis, prefix });
  const database = soleDatabase(engineOf(locker), "doctor");
  const probe = new Probe(database);
  await probe.ping();
  const roundTrip = (await threeTimes(() => timed(() => probe.ping())))[1];

  return {
    "round trip": () => {
      const detail = `${roundTrip.toFixed(1)} ms to ${origin}`;
      return roundTrip < SLOW_ROUND_TRIP ? ok(detail) : warn(`${detail}; each lock takes two`);
    },
    "scripts": async () => {
      mustBe("a script by its text", (await probe.scripts()).works, true);
      mustBe("a script by its hash", (await probe.scripts()).works, true);
      return ok("EVAL, EVALSHA, cjson and KEEPTTL work");
    },
    "server time": () => serverTime(probe),
    "key locking": () =>
      database.rest.known.keyLocking.isOn
        ? ok("the allow-key-locking flag is accepted")
        : warn("the allow-key-locking flag is refused, so scripts run without it"),
    "publishing": async () =>
      await probe.publish() || await probe.publish()
        ? ok("a script can publish")
        : warn("a script cannot publish, so waiters poll"),
    "wake-ups": async () =>
      await hearsWakeup(database, probe)
        ? ok("a published message arrived over /subscribe")
        : warn("no message arrived over /subscribe, so waiters poll"),
    "hand-over": async () => {
      const ms = await handOver(locker, roundTrip);
      const detail = `${ms.toFixed(1)} ms from a release to the next holder`;
      return ms < Math.min(3 * roundTrip + 250, 1_500) ? ok(detail) : warn(`${detail}; it should take one round trip`);
    },
  };
}

async function serverTime(probe: Probe): Promise<Finding> {
  const started = performance.now();
  const first = await probe.scripts();
  await sleep(200);
  const { now } = await probe.scripts();
  const passed = now - first.now;
  mustBe("TIME keeps pace in scripts", passed >= 190 && passed <= performance.now() - started + 10, true);
  return ok(`TIME advances in scripts, ${formatDuration(Math.abs(now - Date.now()))} from this machine's clock`);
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

async function handOver(locker: Locker, roundTrip: number): Promise<number> {
  const first = await locker.acquire("hand-over");
  const enter = (lease: { fence: number }) => ({ at: performance.now(), fence: lease.fence });
  const second = locker.withLock("hand-over", enter, { wait: 30_000 });
  second.catch(ignore);
  await sleep(100 + 6 * roundTrip);
  const released = performance.now();
  const [held, { at, fence }] = await Promise.all([first.release(), second]);
  mustBe("the lock passes from holder to waiter", held && at >= released && fence > first.fence, true);
  return at - released;
}

/** The measurements, sorted. */
async function threeTimes(measure: () => Promise<number>): Promise<number[]> {
  return [await measure(), await measure(), await measure()].sort((a, b) => a - b);
}
