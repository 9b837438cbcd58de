import { assert, assertEquals } from "@std/assert";
import { aborted, sleep } from "../../support/wait.ts";
import { test } from "../../support/world.ts";

const SHARED = { mode: "shared" } as const;

test("readers neither shorten nor prolong each other", async ({ locker }) => {
  await using long = await locker.acquire("doc", { ...SHARED, ttl: 30_000, renew: false });
  const short = await locker.acquire("doc", { ...SHARED, ttl: 300, renew: false });
  await long.extend();
  await aborted(short.signal);
  await sleep(60);
  const { holders } = await locker.inspect("doc");
  assertEquals(holders.map(({ fence }) => fence), [long.fence]);
  assert(holders[0].remaining > 25_000);
  assertEquals(await locker.tryAcquire("doc"), null);
});

test("a queued writer holds later readers back, and adjacent readers enter together", async (world) => {
  const { locker } = world;
  const first = await locker.acquire("doc", SHARED);
  const queue = [];
  for (const [i, options] of [{}, SHARED, SHARED, {}, SHARED].entries()) {
    queue.push((await world.enqueue("doc", i + 1, () => locker.acquire("doc", options))).result);
  }
  const modes = async () => (await locker.inspect("doc")).holders.map(({ mode }) => mode).join();
  let inside = [first];
  for (const [size, expected] of [[1, "exclusive"], [2, "shared,shared"], [1, "exclusive"], [1, "shared"]] as const) {
    for (const lease of inside) await lease.release();
    assertEquals(await modes(), expected);
    inside = await Promise.all(queue.splice(0, size));
  }
  await inside[0].release();
});

test("a limit caps the readers", async ({ locker }) => {
  const options = { ...SHARED, limit: 2 };
  await using _a = await locker.acquire("doc", options);
  await using _b = await locker.acquire("doc", options);
  assertEquals(await locker.tryAcquire("doc", options), null);
});
