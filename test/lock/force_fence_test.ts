import { assertEquals, assertRejects } from "@std/assert";
import { LockLostError } from "../../mod.ts";
import { virtualTest, waiting } from "../support/virtual.ts";
import { sleep, times } from "../support/wait.ts";
import { test } from "../support/world.ts";

for (const holders of [3, 150]) {
  virtualTest(`a fenced release ends one of ${holders} holders, whose release then says so`, async (scene) => {
    const { locker } = scene.process({ mode: "shared", renew: false, ttl: 60_000 });
    const leases = await Promise.all(Array.from({ length: holders }, () => locker.acquire("k")));
    const targets = [leases[0], leases[holders - 1]];
    for (const { fence } of targets) assertEquals(await locker.forceRelease("k", { fence }), true);
    for (const { fence } of targets) assertEquals(await locker.forceRelease("k", { fence }), false);
    const held = await Promise.all(leases.map((lease) => lease.release()));
    assertEquals(held, leases.map((lease) => !targets.includes(lease)));
  });
}

virtualTest("a fenced release ends all leases of the owner, a later local turn, or a cooldown", async (scene) => {
  const { locker } = scene.process();
  const endsAll = async (fence: number) =>
    assertEquals([await locker.forceRelease("k", { fence }), (await locker.inspect("k")).holders], [true, []]);

  const owned = [await locker.acquire("k", { owner: "o" }), await locker.acquire(["k", "other"], { owner: "o" })];
  await endsAll(owned[0].fence);
  for (const lease of owned) assertEquals(await lease.release(), false);

  const turns = { localTurns: 4, maxHold: 5_000 };
  const first = await locker.acquire("k", turns);
  const { result } = await waiting(locker.acquire("k", turns), 10);
  await first.release();
  const second = await result;
  await endsAll(second.fence);
  assertEquals(await second.release(), false);

  await endsAll(await locker.withLock("k", ({ fence }) => fence, { cooldown: 60_000 }));
});

virtualTest(
  "a fenced release that is resent, killed or repeated late says true, and spares the next",
  async (scene) => {
    const { locker, link } = scene.process({ retries: 2 });
    for (const fate of [{ failure: "cut after" as const }, { killAfter: 3 }, { repeats: [100, 30_000] }]) {
      const stuck = await locker.acquire("k");
      const { result } = await waiting(locker.acquire("k"), 100);
      link.strike(fate, /"fence":/);
      assertEquals(await locker.forceRelease("k", { fence: stuck.fence }), true);
      const next = await result;
      await sleep(31_000);
      assertEquals([await stuck.release(), await next.release()], [false, true]);
    }
  },
);

virtualTest("a fenced release works on a quorum", async (scene) => {
  const { locker } = scene.process();
  const { fence } = await locker.acquire("k", { renew: false });
  assertEquals([await locker.forceRelease("k", { fence: fence - 1 }), await locker.tryAcquire("k")], [false, null]);
  assertEquals(await locker.forceRelease("k", { fence }), true);
  await locker.withLock("k", () => {}, { wait: 0 });
}, { stores: 3 });

test("two responders with one fence end one holder, and not the next", async (world) => {
  const { locker } = world;
  const stuck = await locker.acquire("k");
  const { result } = await world.enqueue("k", 1, () => locker.acquire("k"));
  for (const bad of [{ fence: "1" }, { fence: 0 }, { fence: NaN }, { fense: 1 }, stuck.fence]) {
    await assertRejects(() => locker.forceRelease("k", bad as never), Error);
  }
  const responder = () => world.lockerWith({}).forceRelease("k", { fence: stuck.fence });
  assertEquals((await Promise.all([responder(), responder()])).sort(), [false, true]);
  await assertRejects(() => stuck.extend(), LockLostError);
  assertEquals(await (await result).release(), true);
});

virtualTest("a crowd that two forced releases empty together does not evict its next holder", async (scene) => {
  const { locker } = scene.process();
  const reader = { mode: "shared", renew: false, ttl: 60_000 } as const;
  const leases = await Array.fromAsync(times(65, String), () => locker.acquire("k", reader));
  // The first script removes 32 readers. The second prunes 32, and ends the last by its fence.
  const { result } = await waiting(locker.forceRelease("k"), 5);
  await Promise.all([result, locker.forceRelease("k", { fence: leases[64].fence })]);
  await using _next = await locker.acquire("k");
  assertEquals(await locker.tryAcquire("k"), null);
});

virtualTest(
  "a late copy of a forced release strikes no later holder, whatever its sender's clock says",
  async (scene) => {
    const { locker } = scene.process();
    for (const skew of [-7_000, 0, 3_000, 7_000, 15_000]) {
      const [key, sender] = [`${skew}`, scene.process({ clocks: { skew, rate: 1 } })];
      await locker.acquire(key, { renew: false });
      sender.link.fate = () => ({ repeats: [10_500] });
      assertEquals(await sender.machine.run(() => sender.locker.forceRelease(key)), true);
      // By now the record has expired, and with it all memory of that call.
      await sleep(10_200);
      const next = await locker.acquire(key);
      await sleep(1_000);
      assertEquals(await next.release(), true, `with a skew of ${skew} ms`);
    }
  },
);
