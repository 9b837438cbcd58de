import { assert, assertEquals } from "@std/assert";
import { aborted, Overlap, times } from "../../support/wait.ts";
import { test } from "../../support/world.ts";

test("a semaphore admits its limit, each holder in a slot of its own", async ({ locker }) => {
  const [overlap, slots] = [new Overlap(), new Set<number>()];
  await Promise.all(times(20, () =>
    locker.withLock("gpu", async ({ slot }) => {
      assert(slot >= 0 && slot < 4 && !slots.has(slot));
      slots.add(slot);
      await overlap.during(40);
      slots.delete(slot);
    }, { limit: 4 })));
  assertEquals(overlap.most, 4);
});

test("each holder expires alone, and neither that nor a repeated release changes the capacity", async (world) => {
  const locker = world.lockerWith({ limit: 3, renew: false });
  const [dead, living, done] = await Promise.all([300, 20_000, 20_000].map((ttl) => locker.acquire("gpu", { ttl })));
  world.proxy.inject("twice", { ms: 0, times: 1 });
  await done.release();
  await aborted(dead.signal);
  await dead.release();
  const more = await Promise.all(times(4, () => locker.tryAcquire("gpu")));
  assertEquals(more.filter(Boolean).length, 2);
  for (const lease of [living, ...more]) assertEquals(await lease?.release() ?? true, true);
});

test("a large request is not starved by small ones", async (world) => {
  const locker = world.lockerWith({ limit: 3 });
  const small = await locker.acquire("gpu");
  const { result } = await world.enqueue("gpu", 1, () => locker.acquire("gpu", { permits: 3 }));
  assertEquals(await locker.tryAcquire("gpu"), null);
  await small.release();
  await using _large = await result;
  assertEquals(await locker.tryAcquire("gpu"), null);
});

test("when callers disagree on limit, the smallest among the asker and the holders applies", async ({ locker }) => {
  const take = (limit: number) => locker.tryAcquire("gpu", { limit });
  const [old, fresh] = [await take(2), await take(4)];
  assertEquals([await take(4), await take(2)], [null, null]);
  await old!.release();
  const more = [await take(4), await take(2), await take(4), await take(4), await take(4)];
  assertEquals(more.map(Boolean), [true, false, true, true, false]);
  for (const lease of [fresh, ...more]) await lease?.release();
});
