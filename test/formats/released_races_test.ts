// What the released commit leaves in a record, met by this code on virtual time.
import { assert, assertEquals } from "@std/assert";
import { readRecord } from "../simulator/records.ts";
import { inScene, type Process, type Scene } from "../simulator/scene.ts";
import type { Tuning } from "../simulator/store.ts";
import { hasHistory, released } from "../support/released.ts";
import { waiting } from "../support/virtual.ts";
import { sleep, times } from "../support/wait.ts";

function withReleased(name: string, tuning: Tuning, play: (scene: Scene, old: Process) => Promise<void>): void {
  Deno.test(name, { ignore: !hasHistory }, async () => {
    const library = await released();
    await inScene({ tuning }, (scene) => play(scene, scene.process({ library })));
  });
}

for (const [form, SMALL] of [["a small key", 64], ["a crowd", 2]] as const) {
  withReleased(
    `on ${form}, the released code's cooldowns keep their permits and slots`,
    { SMALL },
    async (scene, old) => {
      const terms = { limit: 3, renew: false };
      const take = (options: object) => old.locker.acquire("k", { ...terms, ...options });
      const [mine, staying] = [await take({ owner: "me", cooldown: 1_000 }), await take({ owner: "me" })];
      const theirs = await take({ cooldown: 2_000 });
      await Promise.all([mine.release(), theirs.release()]);
      const { locker } = scene.process(terms);
      const slot = async () => (await locker.tryAcquire("k"))?.slot;
      assertEquals([await slot(), await slot()], [2, undefined]);
      assertEquals(await (await locker.resume(await staying.detach())).release(), true);
      assertEquals([await slot(), await sleep(1_000).then(slot), await slot(), await sleep(1_000).then(slot)], [
        undefined,
        0,
        undefined,
        1,
      ]);
      assertEquals((await readRecord(scene.store, "k")).flaws, []);
    },
  );
}

withReleased("this code's release wakes the released code's waiter for several keys", {}, async (scene, old) => {
  const holder = await scene.process().locker.acquire(["a", "b"]);
  const { result } = await waiting(Promise.all(times(2, () => old.locker.withLock(["a", "b"], () => {}))), 100);
  assert(await scene.timed(() => Promise.all([holder.release(), result])) < 200);
});
