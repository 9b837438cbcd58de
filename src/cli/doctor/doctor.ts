// `doctor`, and its checks of what the library assumes of a database and of the SDK.
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { engineOf, soleDatabase } from "../../lock/engine.ts";
import { Locker } from "../../locker.ts";
import type { Database } from "../../redis/database.ts";
import { printable } from "../../support/printable.ts";
import { ignore, sleep, timed, within } from "../../support/time.ts";
import { VERSION } from "../arguments.ts";
import { type Context, projectCopy, type Sdk } from "../connection.ts";
import { toFailure } from "../failure.ts";
import { formatDuration, json, paint, print } from "../output.ts";
import { featureChecks } from "./features.ts";
import { type Checks, type Finding, mustBe, ok, Probe, warn } from "./probe.ts";

const SLOW_ROUND_TRIP = 500;
const COLOURS = { ok: "green", warn: "yellow", fail: "red" } as const;

/** Runs each check in turn, under a prefix of its own, on keys that soon expire. A `fail` gives the status 1. */
export async function doctor(context: Context): Promise<number> {
  const { redis, credentials, flags } = context;
  const prefix = `${context.prefix.slice(0, 200)}:doctor-${crypto.randomUUID().slice(0, 8)}`;
  const all = { ...await platformChecks({ ...context, prefix }), ...featureChecks(redis, prefix) };

  const checks: (Finding & { name: string })[] = [];
  for (const [name, check] of Object.entries(all)) {
    const { verdict, detail } = await Promise.resolve().then(check)
      .catch((error): Finding => ({ verdict: "fail", detail: toFailure(error, credentials).message }));
    checks.push({ name, verdict, detail });
    if (!flags.json) print(`${paint(COLOURS[verdict], verdict.padEnd(4))}  ${name.padEnd(11)}  ${printable(detail)}`);
  }
  const ok = checks.every(({ verdict }) => verdict !== "fail");
  if (flags.json) print(json({ version: VERSION, ok, checks }));
  return ok ? 0 : 1;
}

/** Throws if the database cannot be reached at all. */
async function platformChecks({ redis, prefix, credentials }: Context): Promise<Checks> {
  const locker = new Locker({ redis, prefix });
  const database = soleDatabase(engineOf(locker), "doctor");
  const probe = new Probe(database);
  await probe.ping();
  const ping = () => timed(() => probe.ping());
  const [, roundTrip] = [await ping(), await ping(), await ping()].sort((a, b) => a - b);
  const route = credentials.token ? "/subscribe" : "SUBSCRIBE";

  return {
    "round trip": () => {
      const detail = `${roundTrip.toFixed(1)} ms to ${credentials.url.origin}`;
      return roundTrip < SLOW_ROUND_TRIP ? ok(detail) : warn(`${detail}; each lock takes two`);
    },
    "scripts": async () => {
      mustBe("a script by its text", (await probe.scripts()).works, true);
      mustBe("a script by its hash", (await probe.scripts()).works, true);
      await database.rest.catchUp({ key: "doctor" });
      return ok("EVAL, EVALSHA, cjson and KEEPTTL work");
    },
    "server time": () => serverTime(probe),
    // Over TCP there is no SDK, and a Redis that is not Upstash has no use for the flag.
    ...credentials.token && {
      "sync token": syncToken,
      "key locking": () =>
        database.rest.known.keyLocking.isOn
          ? ok("the allow-key-locking flag is accepted")
          : warn("the allow-key-locking flag is refused, so scripts run without it"),
    },
    "publishing": async () =>
      await probe.publish() || await probe.publish()
        ? ok("a script can publish")
        : warn("a script cannot publish, so waiters poll"),
    "wake-ups": async () =>
      await hearsWakeup(database, probe)
        ? ok(`a published message arrived over ${route}`)
        : warn(`no message arrived over ${route}, so waiters poll`),
    "hand-over": async () => {
      const ms = await handOver(locker, roundTrip);
      const detail = `${ms.toFixed(1)} ms from a release to the next holder`;
      return ms < Math.min(3 * roundTrip + 250, 1_500) ? ok(detail) : warn(`${detail}; it should take one round trip`);
    },
  };
}

/** Gives the SDK a token from a stand-in for the database, and sees whether its very next request has it. */
async function syncToken(): Promise<Finding> {
  const received: unknown[] = [];
  const server = createServer((request, response) => {
    const token = received.push(request.headers["upstash-sync-token"]);
    const body = request.url === "/pipeline" ? [{ result: null }] : { result: null };
    response.setHeader("upstash-sync-token", `token-${token}`).end(JSON.stringify(body));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  const inProject = projectCopy<Sdk>("@upstash/redis");
  const redis = new (inProject ?? await import("@upstash/redis")).Redis({ url, token: "doctor" });
  await redis.get("first").then(() => redis.get("second")).finally(() => server.close());

  const sdk = `${inProject ? "this project's" : "this command's own"} @upstash/redis`;
  const risk = "so a holder may read stale data from a replica; install version 1.38.4 or later";
  if (!redis.readYourWritesSyncToken) return warn(`${sdk} has no sync token that edge-lock can read, ${risk}`);
  if (received[1] !== "token-1") return warn(`${sdk} sends its sync token late, ${risk}`);
  return ok(`${sdk} sends the sync token of its last reply`);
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
    close = database.channels?.broadcasts(probe.id)?.subscribe(({ type }) => {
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
