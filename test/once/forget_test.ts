// A call that begins after `forget` has resolved gets nothing from before it, whichever process forgot.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { virtualTest, waiting } from "../support/virtual.ts";
import { sleep, times } from "../support/wait.ts";

const slowly = <T>(value: T, ms = 500) => () => sleep(ms).then(() => value);

virtualTest("forget drops a fresh or stale value, once however often it is sent", async (scene) => {
  const { locker, link } = scene.process({ retries: 1 });
  for (const keep of [60_000, 1]) {
    await locker.once("k", () => "old", { keep, stale: 60_000 });
    link.strike({ failure: "cut after", repeats: [2_000, 100_000] });
    assertEquals([await locker.forget("k"), await locker.forget("k")], [true, false]);
    assertEquals(
      await locker.once("k", (_, previous) => `after ${previous}`, { keep: 200_000, stale: 1 }),
      "after undefined",
    );
    await sleep(101_000);
    assertEquals(await locker.forget("k"), true);
  }
});

virtualTest("a computation in flight at forget reaches its own caller, and nobody else", async (scene) => {
  for (const isRemote of [false, true]) {
    const [{ locker }, key] = [scene.process({ wait: Infinity }), `k${isRemote}`];
    const first = await waiting(locker.once(key, slowly(1, 20_000)), 100);
    assertEquals(await (isRemote ? scene.process().locker : locker).forget(key), false);
    assertEquals([await locker.once(key, () => 2), await first.result], [2, 1]);
  }
});

for (const workers of [false, true]) {
  const on = workers ? "on Workers" : "in one process";

  virtualTest(`${on}, a read on its way is not shared with a later call`, async (scene) => {
    const { locker, link } = scene.process();
    await locker.once("k", () => "old");
    link.strike({ inbound: 1_000 }, /^GET/);
    const slow = await waiting(locker.once("k", () => "new"), 100);
    await scene.process().locker.forget("k");
    assertEquals([await locker.once("k", () => "new"), await slow.result], ["new", "old"]);
  }, { workers });

  virtualTest(`${on}, a later call gets no value whose release failed, or was slow to be answered`, async (scene) => {
    const cases = [[{ failure: "502 before" }, 100], [{ failure: "502 after" }, 100], [
      { inbound: 1_000 },
      700,
    ]] as const;
    for (const [key, [fate, forgetAfter]] of Object.entries(cases)) {
      const { locker, link } = scene.process();
      link.strike(fate, /"keep"/);
      const first = await waiting(locker.once(key, slowly("old")), forgetAfter);
      await scene.process().locker.forget(key);
      assertEquals([await locker.once(key, () => "new"), await first.result], ["new", "old"]);
    }
  }, { workers });

  virtualTest(`${on}, a later call gets no value that was being pushed`, async (scene) => {
    const { locker, link } = scene.process();
    link.streamFate = () => ({ delay: 1_000 });
    await waiting(scene.process().locker.once("k", slowly("old")), 100);
    const early = await waiting(locker.once("k", () => "early"), 600);
    await scene.process().locker.forget("k");
    assertEquals([await locker.once("k", () => "new"), await early.result], ["new", "old"]);
  }, { workers });
}

virtualTest("a waiter takes no pushed value but that of the computation that it saw", async (scene) => {
  const [{ locker, link }, other] = [scene.process(), scene.process().locker];
  link.streamFate = () => ({ delay: 1_000 });
  await waiting(other.once("k", slowly("old")), 100);
  // This caller keeps the process's stream open, and shares no wait with the later one.
  await waiting(locker.once("k", () => "early", { stale: 1 }), 600);
  await other.forget("k");
  await waiting(other.once("k", slowly("new", 2_000)), 100);
  assertEquals(await locker.once("k", () => "own"), "new");
});

virtualTest("a later call gets no stale copy, too large a value or kept error that was on its way", async (scene) => {
  const cases = {
    stale: { compute: () => "refreshed", slow: /"offer"/ },
    large: { compute: () => "x".repeat(8e6), slow: /"channel"/ },
    error: { compute: () => JSON.parse(""), slow: /"channel"/ },
  };
  const options = { keep: 1, stale: 60_000, keepError: 60_000 };
  await scene.process().locker.once("stale", () => "old", options);
  for (const [key, { compute, slow }] of Object.entries(cases)) {
    const { locker, link } = scene.process();
    link.strike({ inbound: 1_000 }, slow);
    await waiting(locker.once(key, compute, options), 200);
    await scene.process().locker.forget(key);
    assertEquals((await locker.once(key, () => "new", options)).slice(0, 9), "new");
  }
});

virtualTest("late copies of a computation's requests do not store a forgotten value again", async (scene) => {
  const [{ locker, link }, other] = [scene.process(), scene.process().locker];
  link.strike({ repeats: [4_000] }, /"offer"/);
  link.strike({ repeats: [4_500] }, /"keep"/);
  await locker.once("k", () => "old");
  await other.forget("k");
  for (let i = 0; i < 40; i++) await assertRejects(() => other.once("k", () => JSON.parse("")), SyntaxError);
  await sleep(5_000 - scene.now);
  assertEquals(await other.once("k", () => "new"), "new");
});

virtualTest("callers that keep coming share reads, and those who waited get a value however brief", async (scene) => {
  const { locker, link } = scene.process({ roundTrip: 50 });
  await locker.once("hot", () => 1);
  const before = link.requests;
  await Promise.all(times(500, (i) => sleep(i).then(() => locker.once("hot", () => 2))));
  assert(link.requests - before <= 11, `${link.requests - before} reads`);

  const waiter = scene.process({ roundTrip: 50 });
  await waiting(locker.once("brief", slowly("first", 1_000), { keep: 1 }), 100);
  const call = () => waiter.locker.once("brief", () => "second", { accept: () => false });
  assertEquals(new Set(await Promise.all(times(80, (i) => sleep(10 * i).then(call)))), new Set(["first"]));
  assertEquals(waiter.link.log.filter(({ text }) => !text.startsWith("GET")).length, 3);
});
