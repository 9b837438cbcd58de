import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { Lease, LockBusyError, LockLostError } from "../../mod.ts";
import { aborted, sleep, until } from "../support/wait.ts";
import { test } from "../support/world.ts";

test("a lease excludes others until it is released, and releasing again gives the same answer", async ({ locker }) => {
  const lease = await locker.acquire("k");
  assert(lease instanceof Lease && lease.remaining > 9_000 && lease.remaining < 10_000);
  assertEquals([lease.key, lease.keys, lease.slot], ["k", ["k"], 0]);
  assertEquals(await locker.tryAcquire("k"), null);
  const busy = await assertRejects(() => locker.acquire("k", { wait: 0 }), LockBusyError);
  assertEquals([busy.code, busy.key, busy.holders, busy.waiters], ["busy", "k", 1, 0]);
  assert(busy.retryAfter > 5_000 && busy.retryAfter <= 10_000);

  assertEquals([await lease.release(), lease.signal.aborted, lease.remaining], [true, false, 0]);
  await using next = await locker.acquire("k", { wait: 0 });
  assertEquals(await lease.release(), true);
  assertEquals((await locker.inspect("k")).holders[0].fence, next.fence);
  await assertRejects(() => lease.extend(), LockLostError, "released");
});

test("withLock gives the work's value or its error, and frees the key either way", async ({ locker }) => {
  assertEquals(await locker.withLock("k", () => 7), 7);
  await assertRejects(() => locker.withLock("k", () => Promise.reject(new SyntaxError("mine"))), SyntaxError, "mine");
  assertEquals((await locker.inspect("k")).holders, []);
});

test("withLock reports a lapsed lease, unless the work has an error of its own", async ({ locker }) => {
  const options = { ttl: 200, renew: false };
  await assertRejects(() => locker.withLock("a", (lease) => aborted(lease.signal), options), LockLostError);
  const failing = (lease: Lease) => aborted(lease.signal).then(() => JSON.parse(""));
  await assertRejects(() => locker.withLock("b", failing, options), SyntaxError);
});

test("fences rise across release, expiry and a flushed database", async ({ locker, proxy }) => {
  const fences = [await locker.withLock("k", (lease) => lease.fence)];
  fences.push((await locker.acquire("k", { ttl: 200, renew: false })).fence);
  fences.push(await locker.withLock("k", (lease) => lease.fence));
  await proxy.flushData();
  await sleep(2);
  fences.push(await locker.withLock("k", (lease) => lease.fence));
  assert(fences.every((fence, i) => Number.isSafeInteger(fence) && fence > (fences[i - 1] ?? 0)), `${fences}`);
});

test("fences rise when the server's clock is behind the last one", async ({ locker, proxy }) => {
  const ahead = (Date.now() + 60_000) * 1000 + 123;
  const record = `edge-lock/1 -\n{"fence":"${ahead}","born":"1","waiting":0,"gone":{},"holders":{}}`;
  await proxy.command("SET", "edge-lock#lock:k", record, "PX", 10_000);
  assertEquals(await locker.withLock("k", (lease) => lease.fence), ahead + 1);
  assertEquals(await locker.withLock("k", (lease) => lease.fence), ahead + 2);
});

test("the watchdog keeps a lease for many times its ttl", async (world) => {
  await using lease = await world.locker.acquire("k", { ttl: 400 });
  await until(() => world.seen("renewed") >= 9);
  assertEquals([lease.signal.aborted, await world.locker.tryAcquire("k")], [false, null]);
});

test("extend sets the time left, longer or shorter, and never revives", async ({ locker }) => {
  const lease = await locker.acquire("k", { ttl: 1_000, renew: false });
  await lease.extend(60_000);
  assert(lease.remaining > 55_000 && (await locker.inspect("k")).holders[0].remaining > 55_000);
  await lease.extend(300);
  assert(lease.remaining < 300);
  await locker.withLock("k", () => assert(lease.signal.aborted), { wait: 3_000 });
  await assertRejects(() => lease.extend(), LockLostError);
  assertEquals([await lease.release(), await lease.release()], [false, false]);
});

test("the watchdog does not cut back a longer extension", async (world) => {
  await using lease = await world.locker.acquire("k", { ttl: 300 });
  await lease.extend(30_000);
  await sleep(400);
  assert((await world.locker.inspect("k")).holders[0].remaining > 25_000);
  assertEquals(world.seen("renewed"), 1);
});

test("remaining and throwIfLost are right although no timer has fired", async ({ locker }) => {
  const lease = await locker.acquire("k", { ttl: 200 });
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 220);
  assertEquals(lease.remaining, 0);
  assertThrows(() => lease.throwIfLost(), LockLostError);
});

test("maxHold ends a lease whatever its holder does", async ({ locker }) => {
  const lease = await locker.acquire("k", { ttl: 400, maxHold: 900 });
  await lease.extend(60_000);
  assert(lease.remaining < 900);
  await locker.withLock("k", () => assert(lease.signal.aborted), { wait: 3_000 });
  assertThrows(() => lease.throwIfLost(), LockLostError, "maxHold");
});

test("a cooldown keeps the key taken after release", async ({ locker }) => {
  const lease = await locker.acquire("k", { cooldown: 500 });
  const released = performance.now();
  assertEquals(await lease.release(), true);
  assertEquals((await locker.inspect("k")).holders.map(({ holds }) => holds), [0]);
  await locker.withLock("k", () => assert(performance.now() - released >= 499));
});

test("holdUntil puts off the release, and not the caller", async (world) => {
  const [first, second] = [Promise.withResolvers<void>(), Promise.withResolvers<void>()];
  const kept: Promise<unknown>[] = [];
  await world.locker.withLock("k", (lease) => {
    lease.holdUntil(first.promise.then(() => lease.holdUntil(second.promise)));
  }, { ttl: 400, waitUntil: (promise) => kept.push(promise) });
  first.resolve();
  await until(() => world.seen("renewed") >= 4);
  assertEquals(await world.locker.tryAcquire("k"), null);
  second.reject(new Error("background work may fail"));
  await Promise.all(kept);
  assertEquals([world.seen("released"), world.seen("error")], [1, 1]);
});

test("waitUntil is called on its context, and one that throws harms nothing", async ({ locker }) => {
  const context = {
    kept: [] as Promise<unknown>[],
    waitUntil(promise: Promise<unknown>) {
      this.kept.push(promise);
    },
  };
  const lease = await locker.acquire("k", { waitUntil: context });
  assertEquals(await Promise.race([...context.kept, sleep(20).then(() => "pending")]), "pending");
  await lease.release();
  await Promise.all(context.kept);
  assertEquals(await locker.withLock("k", () => 1, { waitUntil: () => JSON.parse("") }), 1);
});

test("a detached lease outlives its scope, and is resumed from JSON elsewhere", async (world) => {
  const handle = await world.locker.withLock("k", (lease) => lease.detach(), { ttl: 5_000 });
  assertEquals(await world.locker.tryAcquire("k"), null);
  const resumed = await world.lockerWith({}).resume(JSON.parse(JSON.stringify(handle)));
  assertEquals([resumed.fence, resumed.token, resumed.toJSON()], [handle.fence, handle.token, handle]);
  await resumed.extend(20_000);
  assert(resumed.remaining > 15_000);
  assertEquals(await resumed.release(), true);
  await assertRejects(() => world.locker.resume(handle), LockLostError);
});

test("a handed-over lease is made whole with renew: false, and before detach", async (world) => {
  for (const renew of [false, true]) {
    const first = await world.locker.acquire("k");
    const { result } = await world.enqueue("k", 1, () => world.locker.acquire("k", { ttl: 60_000, renew }));
    await until(() => world.proxy.traffic.streams);
    await first.release();
    const lease = await result;
    if (renew) await lease.detach();
    assert((await world.locker.inspect("k")).holders[0].remaining > 55_000);
    await (renew ? await world.locker.resume(lease.toJSON()) : lease).release();
  }
});

test("prefixes keep Lockers apart", async (world) => {
  await using _a = await world.lockerWith({ prefix: "a" }).acquire("x#lock:k");
  await using b = await world.lockerWith({ prefix: "a#lock:x" }).tryAcquire("k");
  assert(b);
});
