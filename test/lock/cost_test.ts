import { assert, assertEquals, assertRejects } from "@std/assert";
import { LockBusyError, type LockOptions } from "../../mod.ts";
import { sleep, until } from "../support/wait.ts";
import { test } from "../support/world.ts";

test("a free key costs 2 requests, the first time too, and then sends hashes", async (world) => {
  const section = () => world.lockerWith({}).withLock("k", () => {});
  const [cold, warm] = [await world.cost(section), await world.cost(section)];
  assertEquals([cold.requests, warm.requests], [2, 2]);
  assert(warm.bytes < 800, `${warm.bytes} bytes`);
});

test("a free key costs 6 billed commands, new or just released", async (world) => {
  for (const key of ["a", "a", "a", "b"]) {
    assertEquals((await world.cost(() => world.locker.withLock(key, () => {}))).billed, 6);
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

test("a 15 s wait costs at most 12 requests, or 25 by polling, however often the holder renews", async (world) => {
  const wait = async (key: string, polls: boolean, holding: LockOptions) => {
    const side = await world.another();
    if (polls) side.proxy.inject("no-subscribe");
    await using _holder = await world.locker.acquire(key, holding);
    const { requests } = await side.cost(() => assertRejects(() => side.locker.acquire(key), LockBusyError));
    assert(requests <= (polls ? 25 : 12), `${key}: ${requests} requests`);
  };
  await Promise.all([
    wait("pushed", false, {}),
    wait("pushed, short ttl", false, { ttl: 900 }),
    wait("polled", true, {}),
    wait("polled, short ttl", true, { ttl: 900 }),
  ]);
});
