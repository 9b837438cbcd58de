import { assert, assertEquals, assertRejects } from "@std/assert";
import { LockBusyError, LockLostError } from "../../../mod.ts";
import { Overlap, sleep, times, until } from "../../support/wait.ts";
import { test } from "../../support/world.ts";

test("several keys are taken in one request, all or none, and repeated ones count once", async (world) => {
  const { locker } = world;
  const { requests } = await world.cost(() =>
    locker.withLock(["b", "a", "b"], (l) => assertEquals(l.keys, ["b", "a"]))
  );
  assertEquals(requests, 2);
  await using _b = await locker.acquire("b");
  assertEquals(await locker.tryAcquire(["a", "b"]), null);
  assertEquals(await locker.inspect("a"), { key: "a", holders: [], waiters: [] });
});

test("[a, b] against [b, a] never deadlocks", async ({ locker }) => {
  const overlap = new Overlap();
  await Promise.all(times(30, (i) => locker.withLock(i % 2 ? ["a", "b"] : ["b", "a"], () => overlap.during(1))));
  assertEquals(overlap.most, 1);
});

test("single-key traffic does not starve several keys", async ({ locker }) => {
  let busy = true, sections = 0;
  const traffic = ["a", "a", "b", "b"].map(async (key) => {
    while (busy) await locker.withLock(key, () => sleep(5).then(() => sections++));
  });
  await until(() => sections > 4);
  assert(await locker.withLock(["a", "b"], () => true, { wait: 5_000 }).finally(() => busy = false));
  await Promise.all(traffic);
});

test("a waiter on several keys is woken by push, and a cancelled one leaves nothing", async (world) => {
  const side = await world.another();
  const holder = await world.locker.acquire("b");
  const controller = new AbortController();
  const cancelled = await world.enqueue("a", 1, () => world.locker.acquire(["a", "b"], { signal: controller.signal }));
  const behind = await world.enqueue("a", 2, () => world.locker.withLock("a", () => true));
  controller.abort();
  await assertRejects(() => cancelled.result, DOMException);
  assertEquals([await behind.result, (await world.locker.inspect("b")).waiters], [true, []]);

  // A wait that ends before the first heartbeat can only be won through a push.
  const started = performance.now();
  const woken = side.locker.withLock(["a", "b"], () => performance.now() - started, { wait: 2_000 });
  await until(() => side.proxy.traffic.requests === 3);
  await holder.release();
  assert(await woken < 2_000);
});

test("losing one of several keys loses the lease", async ({ locker }) => {
  const lease = await locker.acquire(["a", "b"]);
  await locker.forceRelease("b");
  await assertRejects(() => lease.extend(), LockLostError);
  assertEquals([await lease.release(), (await locker.inspect("a")).holders], [false, []]);
});

test("a pool gives any count of its candidates at once, waiting if need be", async (world) => {
  const { locker } = world, pool = ["a", "b", "c"];
  const b = await locker.acquire("b");
  const pair = await locker.acquireAny(pool, { count: 2 });
  assertEquals([pair.key, pair.keys], ["a", ["a", "c"]]);
  await assertRejects(() => locker.acquireAny(pool, { wait: 0 }), LockBusyError);
  const { result } = await world.enqueue("a", 1, () => locker.acquireAny(pool, { count: 2 }));
  await b.release();
  assertEquals((await locker.inspect("b")).holders, []);
  await pair.release();
  await using next = await result;
  assertEquals([next.keys, await locker.inspect("c")], [["a", "b"], { key: "c", holders: [], waiters: [] }]);
});

test("a busy pool never gives one member to two holders", async ({ locker }) => {
  const inUse = new Set<string>();
  let most = 0;
  await Promise.all(times(24, async (i) => {
    await using lease = await locker.acquireAny(["a", "b", "c", "d"], { count: 1 + i % 2 });
    for (const key of lease.keys) assert(!inUse.has(key) && inUse.add(key));
    most = Math.max(most, inUse.size);
    await sleep(30);
    for (const key of lease.keys) inUse.delete(key);
  }));
  assertEquals(most, 4);
});
