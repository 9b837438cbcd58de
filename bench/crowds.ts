import { Redis as TcpRedis } from "ioredis";
import { Semaphore } from "npm:redis-semaphore@5.8.0";
import type { Lease } from "../mod.ts";
import { timed } from "../src/support/time.ts";
import { sleep, times, until } from "../test/support/wait.ts";
import { localTurns } from "./local_turns.ts";
import { columns } from "./report.ts";
import { lockerOn, type Rig, startRig } from "./rig.ts";

type Cells = Record<string, string | number>;

const SHARED = { mode: "shared" } as const;
const PATIENT = { wait: Infinity, maxWaiters: Infinity };
const failures = (results: PromiseSettledResult<unknown>[]) => results.filter((r) => r.status === "rejected").length;

/** Each of `callers` holds a permit of redis-semaphore's semaphore for `hold`. */
async function peerSemaphore(rig: Rig, callers: number, limit: number, hold: number): Promise<number> {
  const redis = new TcpRedis(rig.tcp, "127.0.0.1");
  await redis.ping();
  const key = crypto.randomUUID();
  const results = await Promise.allSettled(times(callers, async () => {
    const semaphore = new Semaphore(redis as never, key, limit, { acquireTimeout: Infinity });
    await semaphore.acquire();
    await sleep(hold);
    await semaphore.release();
  }));
  redis.disconnect();
  return failures(results);
}

/** All ask at once, and hold for 2 s. */
async function readers(rig: Rig, count: number): Promise<Cells> {
  const locker = lockerOn(rig, SHARED);
  let [failed, peerFailed] = [0, 0];
  const own = await rig.cost(async () => {
    failed = failures(
      await Promise.allSettled(times(count, () => locker.withLock(`read${count}`, () => sleep(2_000)))),
    );
  });
  const peer = await rig.cost(async () => peerFailed = await peerSemaphore(rig, count, count, 2_000));
  return {
    "failed": failed,
    "script time a reader (µs)": Math.round(own.scriptMicroseconds / count),
    "billed commands a reader": (own.billed / count).toFixed(1),
    "redis-semaphore: failed": peerFailed,
    "redis-semaphore: script time (µs)": Math.round(peer.scriptMicroseconds / count),
  };
}

/** The readers arrive over one period of renewal, and are then watched for two. */
async function renewing(rig: Rig, count: number): Promise<Cells> {
  const locker = lockerOn(rig, SHARED);
  const leases = await Promise.all(times(count, (i) => sleep(3_300 * i / count).then(() => locker.acquire("renew"))));
  const { scriptMicroseconds, seconds } = await rig.cost(() => sleep(6_600));
  const lost = (await Promise.all(leases.map((lease) => lease.release()))).filter((held) => !held).length;
  return { "% of Redis's core in scripts": (scriptMicroseconds / seconds / 1e4).toFixed(1), "leases lost": lost };
}

/** Script times are taken from the release until the last reader is in. */
async function oneRelease(rig: Rig, count: number, meta?: string): Promise<Cells> {
  let [queued, failed] = [0, 0];
  const locker = lockerOn(rig, { ...PATIENT, onEvent: ({ type }) => queued += Number(type === "queued") });
  const writer = await locker.acquire("gate");
  const enter = () => locker.acquire("gate", { ...SHARED, meta }).catch(() => void failed++);
  const entering: Promise<Lease | undefined>[] = [];
  while (entering.length < count) {
    entering.push(...times(Math.min(count, 100), enter));
    await until(() => queued + failed >= entering.length, 60_000);
  }
  await sleep(1_000);
  const { streams } = await rig.traffic();
  await rig.command("CONFIG", "RESETSTAT");
  const ms = await timed(() => Promise.all([writer.release(), ...entering]));
  const { p99, most } = await rig.scriptTimes();
  await Promise.allSettled(entering.map(async (lease) => (await lease)?.release()));
  return {
    "failed": failed,
    "until all are in (s)": (ms / 1000).toFixed(2),
    "script, 99th percentile (ms)": (p99 / 1000).toFixed(1),
    "script, slowest (ms)": (most / 1000).toFixed(1),
    "open streams": streams,
  };
}

async function pool(rig: Rig, count: number): Promise<Cells> {
  const locker = lockerOn(rig, PATIENT);
  const keys = times(20, (i) => `pool${count}:${i}`);
  const run = (take: () => Promise<Lease>) =>
    rig.cost(() => Promise.all(times(count, () => take().then((lease) => sleep(400).then(() => lease.release())))));
  const semaphore = await run(() => locker.acquire("semaphore", { limit: 20 }));
  const pooled = await run(() => locker.acquireAny(keys));
  const peer = await rig.cost(() => peerSemaphore(rig, count, 20, 400));
  return {
    "pool (s)": pooled.seconds.toFixed(1),
    "semaphore (s)": semaphore.seconds.toFixed(1),
    "pool / semaphore": (pooled.seconds / semaphore.seconds).toFixed(2),
    "redis-semaphore (s)": peer.seconds.toFixed(1),
    "billed a caller: pool": Math.round(pooled.billed / count),
    "billed a caller: semaphore": Math.round(semaphore.billed / count),
    "billed a caller: redis-semaphore": Math.round(peer.billed / count),
  };
}

export async function crowds(): Promise<string> {
  await using rig = await startRig(20);
  await using far = await startRig(100);
  await readers(rig, 100);
  const withMeta = (size: number | string) =>
    typeof size === "number" ? oneRelease(rig, size) : oneRelease(rig, 1_000, "x".repeat(4_000));
  return [
    await columns("readers that hold one key for 2 s", [20, 200, 2_000], (count) => readers(rig, count)),
    await columns("readers that renew", [20, 200, 1_000, 2_000], (count) => renewing(rig, count)),
    await columns("readers queued behind one release", [20, 200, 2_000, 5_000, "1000, 4 KB meta"], withMeta),
    await columns("callers of a pool of 20", [20, 120, 200, 800], (count) => pool(far, count)),
    await columns("clients of one key in 4 processes", [20, 32, 200, 2_000], (count) => localTurns(rig, count)),
  ].join("\n\n");
}
