import { assert, assertEquals, assertRejects } from "@std/assert";
import { LockBusyError, LockDeadlockError } from "../../../mod.ts";
import { test } from "../../support/world.ts";

const owner = "me";

test("an owner's holds are counted across Lockers, and the key is free when the last ends", async (world) => {
  const outer = await world.locker.acquire("k", { owner });
  const { result } = await world.enqueue("k", 1, () => world.locker.withLock("k", (l) => l.fence, { owner: "other" }));
  const inner = await world.lockerWith({ owner }).acquire("k", { wait: 0 });
  const holds = async () => (await world.locker.inspect("k")).holders.map((holder) => [holder.owner, holder.holds]);
  assertEquals([inner.fence, await holds()], [outer.fence, [[owner, 2]]]);
  await outer.release();
  await outer.release();
  assertEquals(await holds(), [[owner, 1]]);
  await inner.release();
  assert(await result > outer.fence);
});

test("join enters, and extend also renews", async (world) => {
  const locker = world.lockerWith({ owner, renew: false });
  const left = async () => (await locker.inspect("k")).holders[0].remaining;
  await using _outer = await locker.acquire("k", { ttl: 5_000 });
  await locker.withLock("k", async () => assert(await left() <= 5_000), { ttl: 60_000 });
  await locker.withLock("k", () => {}, { ttl: 60_000, reentry: "extend" });
  assert(await left() > 55_000);
});

test("wait queues as a stranger would, and fail throws at once", async ({ locker }) => {
  await using _lease = await locker.acquire("k", { owner, reentry: "fail" });
  await assertRejects(() => locker.acquire("k", { owner, reentry: "wait", wait: 100 }), LockBusyError);
  const options = { owner, reentry: "fail", wait: Infinity } as const;
  assertEquals((await assertRejects(() => locker.acquire("k", options), LockDeadlockError)).code, "deadlock");
});

test("a reader that asks to write gets a deadlock error, and a writer may read", async (world) => {
  const locker = world.lockerWith({ owner, wait: Infinity });
  const writer = await locker.acquire("k");
  await using _reader = await locker.acquire("k", { mode: "shared" });
  assertEquals(await world.locker.tryAcquire("k", { mode: "shared" }), null);
  await writer.release();
  await assertRejects(() => locker.acquire("k"), LockDeadlockError);
  assert(await world.locker.withLock("k", () => true, { mode: "shared", wait: 0 }));
});

test("an owner's holds on a semaphore share their permits and slot", async ({ locker }) => {
  await using first = await locker.acquire("k", { owner, limit: 2 });
  await using again = await locker.acquire("k", { owner, limit: 2 });
  await using stranger = await locker.acquire("k", { limit: 2, wait: 0 });
  assertEquals([first.slot, again.slot, stranger.slot], [0, 0, 1]);
});

test("an owner that adds a key passes a waiter who is waiting for it", async (world) => {
  const { locker } = world;
  const outer = await locker.acquire("a", { owner });
  const { result } = await world.enqueue("b", 1, () => locker.withLock(["a", "b"], () => true));
  assert(await locker.withLock(["a", "b"], () => true, { owner, wait: 0 }));
  await outer.release();
  assert(await result);
});
