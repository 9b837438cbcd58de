import { assert, assertEquals, assertRejects } from "@std/assert";
import { LockBusyError } from "../../mod.ts";
import { Overlap, times, until } from "../support/wait.ts";
import { test, type World } from "../support/world.ts";

async function entersInOrder(world: World): Promise<void> {
  const holder = await world.locker.acquire("k");
  const order: number[] = [];
  const waiters = [];
  for (let i = 0; i < 8; i++) {
    waiters.push(
      await world.enqueue("k", i + 1, () => world.lockerWith({}).withLock("k", () => order.push(i), { ttl: 400 })),
    );
  }
  await holder.release();
  await Promise.all(waiters.map(({ result }) => result));
  assertEquals(order, times(8, (i) => i));
}

test("waiters enter in arrival order", entersInOrder);

test("waiters that have to poll enter in the same order, however short their ttl", (world) => {
  world.proxy.inject("no-subscribe");
  return entersInOrder(world);
});

test("one key's sections never overlap, and different keys' do", async ({ locker }) => {
  const [same, different] = [new Overlap(), new Overlap()];
  await Promise.all(times(20, () => locker.withLock("k", () => same.during(2))));
  await Promise.all(times(5, (i) => locker.withLock(`k${i}`, () => different.during(100))));
  assertEquals([same.most, different.most], [1, 5]);
});

test("a wait that runs out says what it knows, and leaves the queue", async (world) => {
  const holder = await world.locker.acquire("k");
  const { result } = await world.enqueue("k", 1, () => world.locker.withLock("k", () => {}, { wait: Infinity }));
  const error = await assertRejects(() => world.locker.acquire("k", { wait: 150 }), LockBusyError);
  assertEquals([error.holders, error.waiters, (await world.locker.inspect("k")).waiters.length], [1, 1, 1]);
  await holder.release();
  await result;
});

test("a signal cancels the wait with its reason, and never releases a lease", async (world) => {
  const controller = new AbortController();
  const { signal } = controller;
  await using holder = await world.locker.acquire("k", { signal });
  const { result } = await world.enqueue("k", 1, () => world.locker.acquire("k", { signal }));
  controller.abort(new EvalError("enough"));
  await assertRejects(() => result, EvalError, "enough");
  const { holders, waiters } = await world.locker.inspect("k");
  assertEquals([holders[0].fence, waiters], [holder.fence, []]);
  assertEquals(
    (await world.cost(() => assertRejects(() => world.locker.acquire("j", { signal }), EvalError))).requests,
    0,
  );
});

test("a cancelled wait gives back a grant that raced it", async (world) => {
  world.proxy.inject("silent-stream");
  const controller = new AbortController();
  const holder = await world.locker.acquire("k");
  const { result } = await world.enqueue("k", 1, () => world.locker.acquire("k", { signal: controller.signal }));
  await until(() => world.proxy.traffic.requests === 4);
  await holder.release();
  controller.abort();
  await assertRejects(() => result, DOMException);
  assertEquals((await world.locker.inspect("k")).holders, []);
});

test("a full queue refuses at once", async (world) => {
  const holder = await world.locker.acquire("k");
  const { result } = await world.enqueue("k", 1, () => world.locker.withLock("k", () => {}));
  const error = await assertRejects(() => world.locker.acquire("k", { maxWaiters: 1, wait: Infinity }), LockBusyError);
  assertEquals([error.waiters, world.seen("queued")], [1, 1]);
  await holder.release();
  await result;
});

test("fair: false takes a key with room ahead of the queue", async (world) => {
  const reader = await world.locker.acquire("k", { mode: "shared" });
  const { result } = await world.enqueue("k", 1, () => world.locker.withLock("k", () => {}));
  assertEquals(await world.locker.tryAcquire("k", { mode: "shared" }), null);
  assert(await world.locker.withLock("k", () => true, { mode: "shared", fair: false, wait: 0 }));
  await reader.release();
  await result;
});

test("tryAcquire ignores the Locker's default wait, and takes its own", async (world) => {
  const locker = world.lockerWith({ wait: Infinity });
  await locker.acquire("k", { ttl: 500, renew: false });
  assertEquals(await locker.tryAcquire("k"), null);
  await using lease = await locker.tryAcquire("k", { wait: 5_000 });
  assert(lease);
});

test("a wait longer than ttl yields a full lease", async ({ locker }) => {
  await locker.acquire("k", { ttl: 1_500, renew: false });
  await using lease = await locker.acquire("k", { ttl: 1_000, renew: false });
  assert(lease.remaining > 700, `${lease.remaining}`);
});

test("any well-formed text is a key, and is woken by push", async (world) => {
  const keys = ["a,b", "a\nb\r", "123", '"x"', "\0", "%2F/../?#", "🔒é", "e\u0301", "{a}*[b]\\", " ", "é".repeat(512)];
  for (const key of keys) {
    const { requests } = await world.cost(async () => {
      const before = world.proxy.traffic.requests;
      const holder = await world.locker.acquire(key);
      const waiter = world.locker.withLock(key, (lease) => lease.key);
      await until(() => world.proxy.traffic.requests === before + 4);
      await holder.release();
      assertEquals(await waiter, key);
    });
    assertEquals(requests, 7, key);
  }
});
