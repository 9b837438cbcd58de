import { assert, assertEquals } from "@std/assert";
import { type Locker, UsageStats } from "../../../mod.ts";
import { readRecord } from "../../simulator/records.ts";
import type { Scene } from "../../simulator/scene.ts";
import { assertCovered, virtualTest, waiting } from "../../support/virtual.ts";
import { test } from "../../support/world.ts";

const SHARED = { mode: "shared", ttl: 5_000 } as const;

/** Runs `round` with its victim's scripts all killed after 1 command, then after 2, and so on until none is. */
async function atEveryCut(scene: Scene, round: (key: string, victim: Locker, strike: () => void) => Promise<void>) {
  let kills = 1;
  scene.store.observers.push(({ wasKilled }) => void (kills += Number(wasKilled)));
  for (let killAfter = 1; kills; killAfter++) {
    kills = 0;
    const { locker, link } = scene.process();
    await round(`k${killAfter}`, locker, () => link.fate = () => ({ killAfter }));
    link.fate = () => ({});
  }
}

for (const tuning of [{}, { SMALL: 1 }, { SMALL: 0 }] as Record<string, number>[]) {
  const form = `with up to ${tuning.SMALL ?? 64} entries in a small key`;

  virtualTest(
    `${form}, a reader's release that is killed never lets a writer in`,
    (scene) =>
      atEveryCut(scene, async (key, victim, strike) => {
        const { locker } = scene.process();
        const [first, second] = [await victim.acquire(key, SHARED), await locker.acquire(key, SHARED)];
        strike();
        await first.release().catch(() => {});
        assertEquals(await locker.tryAcquire(key), null);
        await assertCovered(scene, second);
        assertEquals((await readRecord(scene.store, key)).flaws, []);
        await second.release();
      }),
    { tuning },
  );

  virtualTest(
    `${form}, a hand-over that is killed keeps the queue`,
    (scene) =>
      atEveryCut(scene, async (key, victim, strike) => {
        const { locker } = scene.process();
        const order: string[] = [];
        const holder = await victim.acquire(key, { ttl: 600 });
        const first = await waiting(locker.withLock(key, () => order.push("first")), 100);
        const second = await waiting(locker.withLock(key, () => order.push("second")), 100);
        strike();
        await holder.release().catch(() => {});
        await Promise.all([first.result, second.result]);
        assertEquals(order, ["first", "second"]);
      }),
    { tuning },
  );

  virtualTest(
    `${form}, an acquire that is killed leaves the other readers as they were`,
    (scene) =>
      atEveryCut(scene, async (key, victim, strike) => {
        const { locker } = scene.process();
        const reader = await locker.acquire(key, SHARED);
        strike();
        const joined = await victim.tryAcquire(key, SHARED).catch(() => null);
        assertEquals([(await readRecord(scene.store, key)).flaws, await locker.tryAcquire(key)], [[], null]);
        await reader.extend();
        assertEquals([(await readRecord(scene.store, key)).flaws, await reader.release()], [[], true]);
        await joined?.detach();
      }),
    { tuning },
  );
}

virtualTest(
  "a pool's waiter whose hand-over is killed leaves its other queues when it enters",
  (scene) =>
    atEveryCut(scene, async (key, victim, strike) => {
      const [{ locker }, keys] = [scene.process(), [key, `${key} too`]];
      const holder = await victim.acquire(keys, { ttl: 3_000 });
      const { result } = await waiting(locker.acquireAny(keys), 100);
      strike();
      await holder.release().catch(() => {});
      await using _lease = await result;
      assertEquals((await locker.inspect(keys[1])).waiters, []);
    }),
);

virtualTest("an acquire of several keys that is killed once gets all of them, under one fence", async (scene) => {
  const { locker, link } = scene.process();
  for (let killAfter = 1; killAfter <= 5; killAfter++) {
    link.strike({ killAfter });
    await using lease = await locker.acquire(["a", "b", "c"], { wait: 0 });
    await assertCovered(scene, lease);
    await lease.extend();
  }
});

virtualTest("a latch and statistics that are killed once are left with an expiry", async (scene) => {
  const { redis, locker, link } = scene.process();
  const stats = new UsageStats({ redis });
  for (let killAfter = 1; killAfter <= 12; killAfter++) {
    link.strike({ killAfter });
    assertEquals(await locker.latch(`k${killAfter}`, { count: 2 }).countDown("a"), 1);
    link.strike({ killAfter }, /added:/);
    await scene.process({ onEvent: stats.listener }).locker.withLock("k", () => {}, {
      tags: { [`t${killAfter}`]: "v" },
    });
    await stats.flush();
  }
  assert((await stats.totals()).grants <= 12);
});

test("over HTTP, a script that is killed once is run again, and one that is always killed is an error", async (world) => {
  for (let after = 0; after <= 3; after++) {
    world.proxy.inject("killed-script", { after, times: 1 });
    const lease = await world.locker.acquire("k", { wait: 0 });
    world.proxy.inject("killed-script", { after, times: 1 });
    assertEquals(await lease.release(), true);
  }
  world.proxy.inject("killed-script", { after: 1 });
  const error = await world.locker.acquire("k").catch((error) => error);
  assertEquals([error.code, /execution timed out/.test(error.message)], ["rejected", true]);
});
