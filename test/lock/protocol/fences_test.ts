import { assert, assertEquals } from "@std/assert";
import { virtualTest } from "../../support/virtual.ts";
import { sleep } from "../../support/wait.ts";

const fenceOf = ({ fence }: { fence: number }) => fence;

for (const tuning of [{}, { SMALL: 0 }] as Record<string, number>[]) {
  const form = "SMALL" in tuning ? "in a crowd" : "on a small key";

  virtualTest(`${form}, an owner that joins gets the highest fence that it has had`, async (scene) => {
    const { locker } = scene.process({ owner: "me" });
    await using outer = await locker.acquire("a");
    const both = await locker.withLock(["a", "b"], fenceOf);
    assert(both > outer.fence);
    assertEquals(await locker.withLock("a", fenceOf), both);
    await using _b = await locker.acquire("b");
    const again = await locker.withLock(["a", "b"], fenceOf);
    assert(again > both);
    assertEquals([await locker.withLock(["b", "a"], fenceOf), await locker.withLock("a", fenceOf)], [again, again]);
    await outer.extend();
  }, { tuning });
}

virtualTest("fences rise when the store's clock steps back at any point, and the key then idles", async (scene) => {
  for (const moment of ["before", "during", "after"]) {
    const stepIf = (now: string) => now === moment ? scene.store.stepClockBack(60_000) : undefined;
    const section = () => scene.process().locker.withLock(moment, async ({ fence }) => (await stepIf("during"), fence));
    const fences = [await scene.process().locker.withLock(moment, fenceOf)];
    await stepIf("before");
    fences.push(await section());
    await stepIf("after");
    await sleep(11_000);
    fences.push(await scene.process().locker.withLock(moment, fenceOf));
    await sleep(31_000);
    fences.push(await scene.process().locker.withLock(moment, fenceOf));
    assertEquals(fences, [...new Set(fences)].sort(), moment);
  }
});

virtualTest(
  "a process's own fences rise even if the key was forgotten before the clock stepped back",
  async (scene) => {
    const { locker } = scene.process();
    const first = await locker.withLock("k", fenceOf);
    await sleep(30_000);
    await scene.store.stepClockBack(3_600_000);
    assert(await locker.withLock("k", fenceOf) > first);
  },
);

virtualTest(
  "a record is gone 10 s after its lease would have ended, and after a long lease's release",
  async (scene) => {
    const { locker } = scene.process();
    await locker.withLock("short", () => {});
    await locker.withLock("long", () => {}, { ttl: 86_400_000 });
    await locker.withLock("extended", (lease) => lease.extend(86_400_000));
    await sleep(9_000);
    assertEquals((await scene.store.command<string[]>("KEYS", "*")).length, 3);
    await sleep(11_100);
    assertEquals(await scene.store.command("KEYS", "*"), []);
  },
);
