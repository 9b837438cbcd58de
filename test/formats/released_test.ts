// During a deploy, the released commit and this code meet on one key.
import { assert, assertEquals, assertRejects } from "@std/assert";
import type { Locker } from "../../mod.ts";
import { hasHistory, released } from "../support/released.ts";
import { Overlap, times } from "../support/wait.ts";
import { clientOf, startWorld, type World } from "../support/world.ts";

function withReleased(name: string, body: (world: World, old: Locker) => Promise<void>): void {
  Deno.test(name, { ignore: !hasHistory }, async () => {
    await using world = await startWorld();
    await body(world, new (await released()).Locker({ redis: clientOf(world.proxy) }));
  });
}

withReleased("the released commit and this code take turns on one key", async ({ locker }, old) => {
  const [overlap, fences] = [new Overlap(), [] as number[]];
  await Promise.all(times(12, async (i) => {
    for (let n = 0; n < 10; n++) {
      await (i % 2 ? old : locker).withLock(
        i % 5 ? "k" : ["k", "j"],
        ({ fence }) => (fences.push(fence), overlap.during(1)),
      );
    }
  }));
  assertEquals([overlap.most, fences.length, fences], [1, 120, [...new Set(fences)].sort()]);
});

withReleased("each resumes the other's handles, and reads the other's values and latches", async ({ locker }, old) => {
  for (const [key, from, to] of [["a", old, locker], ["b", locker, old]] as const) {
    assertEquals(await (await to.resume(await (await from.acquire(key)).detach())).release(), true);
    assertEquals([await from.once(key, () => [key]), await to.once(key, () => ["again"])], [[key], [key]]);
    await from.latch(key, { count: 2 }).countDown(1);
    assertEquals(await to.latch(key, { count: 2 }).countDown(2), 0);
  }
});

withReleased(
  "the released code works up to 64 entries, is refused past that, and is never granted wrongly",
  async (world, old) => {
    const shared = { mode: "shared" } as const;
    const first = await old.acquire("k", shared);
    const readers = await Promise.all(times(63, () => world.locker.acquire("k", shared)));
    await first.extend();
    readers.push(...await Promise.all(times(2, () => world.locker.acquire("k", shared))));
    await assertRejects(() => old.tryAcquire("k"), Error, "format");
    await assertRejects(() => first.release(), Error, "format");
    assertEquals((await world.locker.inspect("k")).holders.length, 66);
    await Promise.all(readers.map((reader) => reader.release()));
    assertEquals([await old.tryAcquire("k"), await first.release()], [null, true]);
    assert(await old.withLock("k", () => true, { wait: 0 }));
  },
);
