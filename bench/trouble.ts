// More callers than a key can serve, and a store that fails.
import { Redis } from "@upstash/redis";
import type { Fault } from "edge-lock/testing";
import { Lock } from "npm:@upstash/lock@0.2.1";
import { Locker } from "../mod.ts";
import { sleep, times } from "../test/support/wait.ts";
import { columns } from "./report.ts";
import { type Rig, startRig } from "./rig.ts";

/** Waits for `key` for up to `ms`, and gives the release. */
type Take = (key: string, ms: number, deadline: "wait" | "signal") => Promise<() => Promise<unknown>>;

const edgeLock = (readYourWrites: boolean) => ({ url, token }: Rig): Take => {
  const locker = new Locker({ redis: new Redis({ url, token, readYourWrites }) });
  return async (key, ms, deadline) => {
    const lease = await locker.acquire(key, deadline === "wait" ? { wait: ms } : { signal: AbortSignal.timeout(ms) });
    return () => lease.release();
  };
};

const LIBRARIES: Record<string, (rig: Rig) => Take> = {
  "edge-lock": edgeLock(true),
  "edge-lock, no sync token": edgeLock(false),
  "@upstash/lock": ({ url, token }) => {
    const redis = new Redis({ url, token }) as never;
    return async (id, ms) => {
      const lock = new Lock({ id, redis, lease: 60_000, retry: { attempts: 1, delay: 100 } });
      const end = performance.now() + ms;
      while (!await lock.acquire()) if (performance.now() > end) throw new Error("busy");
      return () => lock.release();
    };
  },
};

const ROUND_TRIP = 100;
const HOLD = 100;
/** Sections a second, if a hand-over took one round trip. */
const CAPACITY = 1_000 / (ROUND_TRIP + HOLD);
const [WARM_UP, WATCHED] = [4_000, 8_000];

/** The percentage of capacity that is served, once the overload has set in. */
async function served(take: Take, load: number, deadline: "wait" | "signal"): Promise<number> {
  const [key, from] = [crypto.randomUUID(), performance.now() + WARM_UP];
  const gap = 1_000 / (load * CAPACITY);
  let sections = 0;
  await Promise.allSettled(times((WARM_UP + WATCHED) / gap, async (i) => {
    await sleep(i * gap);
    const release = await take(key, 1_500, deadline);
    if (performance.now() >= from && performance.now() < from + WATCHED) sections++;
    await sleep(HOLD);
    await release();
  }));
  return Math.round(100 * sections / (CAPACITY * WATCHED / 1_000));
}

const WAITERS = 200;
const OUTAGE = 9_000;

/** Waiters behind one holder, for as long before the fault as during it. */
async function outage(library: string, fault: Fault) {
  await using rig = await startRig(20);
  const key = crypto.randomUUID();
  const locker = new Locker({ redis: new Redis({ url: rig.url, token: rig.token }) });
  const holder = await locker.acquire(key, { ttl: 60_000, renew: false });
  const take = LIBRARIES[library](rig);
  const releasePeer = library === "@upstash/lock" ? await take(key, 0, "wait") : undefined;
  const calls = Promise.allSettled(
    times(WAITERS, (i) => sleep(10 * i).then(() => take(key, 40_000, "wait")).then((release) => release())),
  );
  await sleep(4_000);
  const usual = await rig.cost(() => sleep(OUTAGE));
  const during = await rig.cost(() => rig.inject(fault, OUTAGE).then(() => sleep(OUTAGE)));
  await sleep(100);
  await Promise.all([holder.release(), releasePeer?.()]);
  const failed = (await calls).filter(({ status }) => status === "rejected").length;
  return { usual: usual.requests, during: during.requests, failed };
}

export async function trouble(): Promise<string> {
  await using rig = await startRig(ROUND_TRIP);
  const overload = await columns("% of capacity served", Object.keys(LIBRARIES), async (library) => {
    const take = LIBRARIES[library](rig);
    return {
      "2 times the load, with `wait`": await served(take, 2, "wait"),
      "10 times the load, with `wait`": await served(take, 10, "wait"),
      "2 times the load, with a `signal`": await served(take, 2, "signal"),
      "10 times the load, with a `signal`": await served(take, 10, "signal"),
    };
  });
  const outages = await columns(`${WAITERS} waiters, in 9 s`, ["edge-lock", "@upstash/lock"], async (library) => {
    const [refusing, hanging] = [await outage(library, "bad-gateway"), await outage(library, "hang")];
    return {
      "a healthy store: requests": refusing.usual,
      "502s: requests": refusing.during,
      "502s: waiters that fail": refusing.failed,
      "a hang: requests": hanging.during,
      "a hang: waiters that fail": hanging.failed,
    };
  });
  return `${overload}\n\n${outages}`;
}
