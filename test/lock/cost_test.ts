import { assert, assertEquals } from "@std/assert";
import { sleep, until } from "../support/wait.ts";
import { test } from "../support/world.ts";

test("a free key costs 2 requests, the first time too, and then sends hashes", async (world) => {
  const section = () => world.lockerWith({}).withLock("k", () => {});
  const [cold, warm] = [await world.cost(section), await world.cost(section)];
  assertEquals([cold.requests, warm.requests], [2, 2]);
  assert(warm.bytes < 800, `${warm.bytes} bytes`);
});

test("a free key costs 7 billed commands, new or just released", async (world) => {
  for (const key of ["a", "a", "a", "b"]) {
    assertEquals((await world.cost(() => world.locker.withLock(key, () => {}))).billed, 7);
  }
}, { needsRedisServer: true });

test("a contended key costs 4 requests", async (world) => {
  const holder = await (await world.another()).locker.acquire("k");
  const { requests } = await world.cost(async () => {
    const waiter = world.locker.withLock("k", () => {});
    await until(() => world.proxy.traffic.requests === 3);
    await sleep(50);
    await holder.release();
    await waiter;
  });
  assertEquals(requests, 4);
});
