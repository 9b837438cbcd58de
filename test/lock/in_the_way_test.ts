import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { LockBusyError } from "../../mod.ts";
import { virtualTest } from "../support/virtual.ts";
import { sleep, times } from "../support/wait.ts";
import { test } from "../support/world.ts";

virtualTest("a refusal names the holder that has had any of the keys for longest", async (scene) => {
  const { locker } = scene.process({ limit: 2 });
  const oldest = await locker.acquire("b", { owner: "ana", meta: { order: 7 } });
  await sleep(12_000);
  const others = await Promise.all(["a", "a", "b"].map((key) => locker.acquire(key)));
  for (const wait of [0, 100]) {
    const { holder, message } = await assertRejects(() => locker.acquire(["a", "b"], { wait }), LockBusyError);
    assertEquals({ ...holder, age: Math.floor(holder!.age / 1_000) }, {
      fence: oldest.fence,
      owner: "ana",
      meta: { order: 7 },
      age: 12,
    });
    assertMatch(message, /^"a", or another key of the call, is busy: held for 12\.\d s by "ana"$/);
  }
  const { message } = await assertRejects(() => locker.acquire("b", { wait: 0 }), LockBusyError);
  assertMatch(message, /^"b" is busy: held for 12\.\d s by "ana"$/);
  for (const lease of [oldest, ...others]) await lease.release();
});

virtualTest("a refusal names no holder in a cooldown, and names a neighbour whose local turn it is", async (scene) => {
  const { locker } = scene.process();
  await locker.withLock("cooling", () => {}, { cooldown: 1_000 });
  assertEquals((await assertRejects(() => locker.acquire("cooling", { wait: 0 }), LockBusyError)).holder, undefined);
  await using lease = await locker.acquire("k", { localTurns: 2, meta: 5 });
  const { holder } = await assertRejects(() => locker.acquire("k", { localTurns: 2, wait: 300 }), LockBusyError);
  assertEquals([holder?.fence, holder?.meta, Math.round(holder!.age / 100)], [lease.fence, 5, 3]);
});

test("a refusal names the holder in its one request, in a crowd too", async (world) => {
  for (const count of [1, 100]) {
    const options = { mode: "shared", renew: false, ttl: 60_000 } as const;
    const first = await world.locker.acquire(`${count}`, { ...options, meta: "first" });
    await sleep(2);
    await Promise.all(times(count - 1, () => world.locker.acquire(`${count}`, options)));
    const { requests } = await world.cost(async () => {
      const { holder } = await assertRejects(() => world.locker.acquire(`${count}`, { wait: 0 }), LockBusyError);
      assert(holder?.fence === first.fence && holder.meta === "first");
    });
    assertEquals(requests, 1);
  }
});
