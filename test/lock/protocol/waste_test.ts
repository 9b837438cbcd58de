// When order of arrival gives way. test/simulator/overload_test.ts checks what that achieves.
import { assertEquals } from "@std/assert";
import type { Scene } from "../../simulator/scene.ts";
import { virtualTest, waiting } from "../../support/virtual.ts";
import { sleep, times } from "../../support/wait.ts";

const roundTrip = 100;

/** Queues `count` callers, and gives a function that cancels them, just behind a release. */
async function queueQuitters(scene: Scene, count: number): Promise<() => Promise<void>> {
  const { locker } = scene.process({ roundTrip });
  const quitters = times(count, () => new AbortController());
  for (const { signal } of quitters) await waiting(locker.acquire("k", { signal }), 1);
  return () => sleep(1).then(() => quitters.forEach((quitter) => quitter.abort()));
}

/** The order in which two waiters enter, behind `wasted` quitters and beside a stream of newcomers. */
async function entries(scene: Scene, wasted: number): Promise<string[]> {
  const [patient, newcomers] = [scene.process({ roundTrip }), scene.process({ roundTrip: 30 })];
  const order: string[] = [];
  const holder = await patient.locker.acquire("k");
  const quit = await queueQuitters(scene, wasted);
  const waiters = ["first", "second"].map((name) => patient.locker.withLock("k", () => order.push(name)));
  await sleep(500);
  const released = holder.release();
  await quit();
  while (!order.includes("second")) {
    await newcomers.locker.withLock("k", () => order.push("new"), { wait: 0 }).catch(() => {});
  }
  await Promise.all([released, ...waiters]);
  await sleep(500);
  return order.slice(0, order.indexOf("second") + 1);
}

for (const [form, SMALL] of [["a small key", 64], ["a crowd", 1]] as const) {
  virtualTest(`on ${form}, a newcomer passes the queue only after three wasted hand-overs in a row`, async (scene) => {
    for (let i = 0; i < 2; i++) assertEquals(await entries(scene, 2), ["first", "second"]);
    assertEquals(await entries(scene, 3), ["new", "first", "second"]);
  }, { tuning: { SMALL } });
}

virtualTest("however many have given up, the head is passed three times at most, and order returns", async (scene) => {
  assertEquals(await entries(scene, 12), ["new", "new", "new", "first", "second"]);
});

virtualTest("neighbours that give up while the key is busy leave their line in order", async (scene) => {
  const { locker } = scene.process({ localTurns: 4 });
  const stranger = await scene.process().locker.acquire("k");
  const order: number[] = [];
  const callers = times(7, () => new AbortController());
  const calls = Promise.allSettled(
    callers.map(({ signal }, i) => locker.withLock("k", () => order.push(i), { signal })),
  );
  for (const caller of callers.slice(0, 3)) await sleep(200).then(() => caller.abort());
  await sleep(200);
  await Promise.all([stranger.release(), calls]);
  assertEquals(order, [3, 4, 5, 6]);
});

virtualTest(
  "after three neighbours abort, callers queue for themselves for a while, on each such key",
  async (scene) => {
    const { locker } = scene.process({ localTurns: 4 });
    const keys = ["a", "b"];
    const queuedOfFour = async (key: string) => {
      const callers = times(4, () => new AbortController());
      for (const { signal } of callers) locker.acquire(key, { signal }).catch(() => {});
      const { waiters } = await sleep(200).then(() => locker.inspect(key));
      for (const caller of callers) await sleep(100).then(() => caller.abort());
      return waiters.length;
    };
    await using _ = await scene.process().locker.acquire(keys);
    assertEquals(await Array.fromAsync([...keys, ...keys], queuedOfFour), [1, 1, 4, 4]);
    await sleep(10_000);
    assertEquals(await Array.fromAsync(keys, queuedOfFour), [1, 1]);
  },
);
