import { assert, assertEquals } from "@std/assert";
import { idempotent } from "edge-lock/fetch";
import { debounce, defineJob, type Lease, type Locker } from "../../mod.ts";
import { post } from "../http/support.ts";
import { sleep, times, until } from "../support/wait.ts";
import { test } from "../support/world.ts";

test("a free key costs 2 requests, and one more on a database that lacks the script", async (world) => {
  const section = () => world.lockerWith({}).withLock("k", () => {});
  await world.proxy.flushScripts();
  const [cold, warm] = [await world.cost(section), await world.cost(section)];
  assertEquals([cold.requests, warm.requests], [3, 2]);
  assert(warm.bytes < 800, `${warm.bytes} bytes`);
});

test("a free key costs 7 billed commands, new or just released", async (world) => {
  for (const key of ["a", "a", "a", "b"]) {
    assertEquals((await world.cost(() => world.locker.withLock(key, () => {}))).billed, 7);
  }
}, { needsRedisServer: true });

for (const [readYourWrites, most] of [[false, 4], [true, 5]] as const) {
  test(`a contended key costs ${most} requests ${readYourWrites ? "with" : "without"} a sync token`, async (world) => {
    const holder = await (await world.another()).locker.acquire("k");
    const { requests } = await world.cost(async () => {
      const waiter = world.lockerWith({}, { readYourWrites }).withLock("k", () => {});
      await until(() => world.proxy.traffic.requests === 3);
      await sleep(50);
      await holder.release();
      await waiter;
    });
    assertEquals(requests, most);
  });
}

const CROWD = { mode: "shared", renew: false, ttl: 60_000 } as const;

/** Each prepares a key, and gives the work to be counted. docs/performance.md has most of these figures. */
const CALLS: [
  string,
  (locker: Locker, key: string) => Promise<() => Promise<unknown>>,
  requests: number,
  billed: number,
][] = [
  ["a cooldown", (locker, key) => Promise.resolve(() => locker.withLock(key, () => {}, { cooldown: 1 })), 2, 8],
  ["three keys", (locker, key) => Promise.resolve(() => locker.withLock(times(3, (i) => key + i), () => {})), 2, 12],
  [
    "a pool",
    (locker, key) =>
      Promise.resolve(() => locker.acquireAny(times(3, (i) => key + i)).then((lease) => lease.release())),
    2,
    8,
  ],
  ["a refusal", (locker, key) => locker.acquire(key).then(() => () => locker.tryAcquire(key)), 1, 4],
  ["a renewal", (locker, key) => locker.acquire(key).then((lease) => () => lease.extend()), 1, 4],
  ["inspect", (locker, key) => locker.acquire(key).then(() => () => locker.inspect(key)), 1, 3],
  ["once", (locker, key) => Promise.resolve(() => locker.once(key, () => 1)), 3, 13],
  ["a count", (locker, key) => Promise.resolve(() => locker.latch(key, { count: 2 }).countDown(1)), 1, 5],
  ["a first request", (locker, key) => Promise.resolve(() => pay(locker, key)), 2, 13],
  ["a replay", (locker, key) => pay(locker, key).then(() => () => pay(locker, key)), 1, 4],
  ["a job", (locker, name) => Promise.resolve(() => defineJob(locker, { name, run() {} }).run()), 2, 14],
  ["a burst", (locker, name) => Promise.resolve(() => debounce(locker, { name, quiet: 50, run() {} })("k", 1)), 4, 25],
  ["a renewal in a crowd", (locker, key) => crowd(locker, key).then(([lease]) => () => lease.extend()), 1, 9],
  [
    "a reader in a crowd",
    (locker, key) => crowd(locker, key).then(() => () => locker.withLock(key, () => {}, CROWD)),
    2,
    21,
  ],
  [
    "an owner in a crowd",
    (locker, key) => crowd(locker, key).then(() => () => locker.withLock(key, () => {}, { ...CROWD, owner: "me" })),
    2,
    23,
  ],
];

function pay(locker: Locker, key: string): Promise<Response> {
  return idempotent({ locker, scope: "s" }, () => new Response("paid"))(post("/", { key: encodeURIComponent(key) }));
}

function crowd(locker: Locker, key: string): Promise<Lease[]> {
  return Promise.all(times(70, () => locker.acquire(key, CROWD)));
}

test("each kind of call costs the requests and billed commands that are known for it", async (world) => {
  const locker = world.lockerWith({ renew: false });
  const costs = await Array.fromAsync(CALLS, async ([name, prepare]) => {
    await (await prepare(locker, `${name}, to load the scripts`))();
    const { requests, billed } = await world.cost(await prepare(locker, name));
    return [name, requests, billed];
  });
  assertEquals(costs, CALLS.map(([name, , requests, billed]) => [name, requests, billed]));
}, { needsRedisServer: true });
