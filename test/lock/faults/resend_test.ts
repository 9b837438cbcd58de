import { assert, assertEquals, assertRejects } from "@std/assert";
import { LockStoreError } from "../../../mod.ts";
import { sleep, times, until } from "../../support/wait.ts";
import { test } from "../../support/world.ts";

const ONCE = { times: 1 };

test("a resent acquire owns the key, and a resent release reports no loss", async ({ locker, proxy }) => {
  for (const options of [{}, { limit: 2 }, { cooldown: 1 }, { owner: "me" }]) {
    proxy.inject("lost-reply", ONCE);
    const lease = await locker.acquire("k", { ...options, wait: 1_000 });
    assertEquals((await locker.inspect("k")).holders.map(({ holds }) => holds), [1]);
    proxy.inject("lost-reply", ONCE);
    assertEquals(await lease.release(), true);
  }
});

test("a release resent after many other holders reports no loss, and frees nobody", async (world) => {
  const other = (await world.another()).locker;
  const lease = await world.lockerWith({}, { retry: { backoff: () => 1_000 } }).acquire("k");
  world.proxy.inject("lost-reply", ONCE);
  const released = lease.release();
  for (let i = 0; i < 12; i++) await other.withLock("k", () => {});
  await using last = await other.acquire("k");
  assertEquals(await released, true);
  assertEquals((await other.inspect("k")).holders.map(({ fence }) => fence), [last.fence]);
});

test("a copy of an acquire that arrives after the release takes nothing", async ({ locker, proxy }) => {
  proxy.inject("twice", { ms: 200, ...ONCE });
  await locker.withLock("k", () => {});
  await sleep(350);
  assertEquals((await locker.inspect("k")).holders, []);
});

test("an acquire that arrives after its caller gave up, or was refused, takes nothing", async (world) => {
  const locker = world.lockerWith({}, { retry: false });
  world.proxy.inject("late", { ms: 200, ...ONCE });
  await assertRejects(() => locker.acquire("gave up"), LockStoreError);
  await locker.withLock("refused", async () => {
    world.proxy.inject("twice", { ms: 200, ...ONCE });
    assertEquals(await locker.tryAcquire("refused"), null);
  });
  await sleep(350);
  assertEquals(await Array.fromAsync(locker.list()), []);
});

test("a copy of an acquire takes nothing after many other callers", async ({ locker, proxy }) => {
  proxy.inject("twice", { ms: 1_000, ...ONCE });
  for (let i = 0; i < 12; i++) await locker.withLock("k", () => {}, { ttl: 600_000 });
  await sleep(1_200);
  assertEquals((await locker.inspect("k")).holders, []);
});

test("a grant that arrives after its own lease ran out is not returned", async (world) => {
  world.proxy.inject("slow-reply", { ms: 400, ...ONCE });
  const late = world.locker.tryAcquire("k", { ttl: 200 });
  const other = (await world.another()).locker;
  await until(async () => (await other.inspect("k")).holders.length);
  await other.withLock("k", async () => assertEquals(await late, null));

  world.proxy.inject("slow-reply", { ms: 150 });
  assertEquals((await assertRejects(() => world.locker.acquire("j", { ttl: 100 }), LockStoreError)).code, "timeout");
});

test("a late copy of a short extension does not cut a longer one", async ({ locker, proxy }) => {
  await using lease = await locker.acquire("k", { renew: false });
  proxy.inject("twice", { ms: 200, ...ONCE });
  await lease.extend(1_000);
  await lease.extend(60_000);
  await sleep(350);
  assert((await locker.inspect("k")).holders[0].remaining >= lease.remaining);
});

test("an extension that shortens is believed before its answer comes", async (world) => {
  const lease = await world.lockerWith({}, { retry: false }).acquire("k", { renew: false });
  world.proxy.inject("lost-reply", ONCE);
  await assertRejects(() => lease.extend(500), LockStoreError);
  await world.locker.withLock("k", () => assert(lease.signal.aborted));
});

test("with every request sent twice, sections still take turns", async ({ locker, proxy }) => {
  proxy.inject("twice", { ms: 15 });
  const fences: number[] = [];
  await Promise.all(times(20, () => locker.withLock("k", (lease) => fences.push(lease.fence))));
  assertEquals(fences, [...new Set(fences)].sort());
  await sleep(50);
  assertEquals(await Array.fromAsync(locker.list()), []);
});

test("an extension that the watchdog's renewal overtakes still applies", async ({ locker, proxy }) => {
  await using lease = await locker.acquire("k", { ttl: 900 });
  proxy.inject("delay", { ms: 800, ...ONCE });
  await lease.extend(60_000);
  assert(lease.remaining > 55_000);
});

test("a shortening left in flight by the earlier holder does not cut a resumed lease", async (world) => {
  const lease = await world.lockerWith({}, { retry: false }).acquire("k", { renew: false });
  for (const fault of ["bad-gateway", "late"] as const) {
    world.proxy.inject(fault, { ms: 200, ...ONCE });
    await assertRejects(() => lease.extend(1_000), LockStoreError);
  }
  await using resumed = await world.locker.resume(await lease.detach(), { ttl: 20_000 });
  await sleep(350);
  assert((await world.locker.inspect("k")).holders[0].remaining >= resumed.remaining);
});
