import { assert, assertEquals } from "@std/assert";
import { LockBusyError, type Locker, type LockOptions } from "../../../mod.ts";
import type { Scene } from "../../simulator/scene.ts";
import { virtualTest, waiting } from "../../support/virtual.ts";
import { sleep, times } from "../../support/wait.ts";

/** Milliseconds from a release to the entry of a waiter that has waited for `waited`. */
async function handOver(scene: Scene, locker: Locker, waited = 100, options: LockOptions = {}): Promise<number> {
  const holder = await scene.process().locker.acquire("k");
  const { result } = await waiting(locker.withLock("k", () => scene.now, options), waited);
  const released = scene.now;
  await holder.release();
  return await result - released;
}

virtualTest("a hand-over takes one round trip by push, and two for a lease that must be confirmed", async (scene) => {
  const { locker } = scene.process();
  const terms = [{}, { ttl: 400, renew: false }, { renew: false }, { ttl: 60_000 }];
  assertEquals(await Array.fromAsync(terms, (options) => handOver(scene, locker, 100, options)), [20, 20, 40, 40]);
});

virtualTest("a stream that stays silent is noticed before the first hand-over", async (scene) => {
  const { locker, link } = scene.process();
  link.streamFate = () => ({ failure: "silent" });
  for (let i = 0; i < 3; i++) assert(await handOver(scene, locker) < 150);
});

virtualTest("streams that go silent cost one slow hand-over, and are trusted again when they work", async (scene) => {
  const { locker, link } = scene.process();
  assertEquals(await handOver(scene, locker), 20);
  link.streamFate = () => ({ failure: "silent" });
  assert(await handOver(scene, locker) < 2_300);
  assert(await handOver(scene, locker) < 150);
  link.streamFate = () => ({});
  const before = link.requests;
  assertEquals([await handOver(scene, locker, 2_000), link.requests - before], [20, 4]);
});

virtualTest(
  "with push: false no stream is opened, and waiters poll in order, however short their ttl",
  async (scene) => {
    const { locker, link } = scene.process({ push: false, ttl: 200 });
    link.streamFate = () => assert(false) as never;
    const holder = await locker.acquire("k");
    const order: number[] = [];
    const waiters = await Array.fromAsync(
      times(5, (i) => i),
      (i) => waiting(locker.withLock("k", () => order.push(i)), 700),
    );
    const latch = locker.latch("gate", { count: 1 });
    await Promise.all([
      holder.release(),
      latch.wait(),
      sleep(50).then(() => latch.countDown(1)),
    ]);
    await Promise.all(waiters.map(({ result }) => result));
    assertEquals(order, [0, 1, 2, 3, 4]);
  },
);

virtualTest(
  "a 15 s wait costs at most 12 requests, or 25 by polling, however often the holder renews",
  async (scene) => {
    for (const failure of [undefined, "refused", "silent"] as const) {
      for (const ttl of [10_000, 900]) {
        const { locker, link } = scene.process();
        link.streamFate = () => ({ failure });
        await using _holder = await scene.process().locker.acquire("k", { ttl });
        const waited = await scene.timed(() =>
          locker.acquire("k").catch((error) => assert(error instanceof LockBusyError))
        );
        assert(
          link.requests <= (failure ? 25 : 12) && waited < 15_100,
          `${failure}, ${ttl}: ${link.requests} requests`,
        );
      }
    }
  },
);

virtualTest(
  "an outage in mid-wait keeps the waiter's place, even one long enough to have it dropped",
  async (scene) => {
    for (const outage of [2_500, 8_000]) {
      const [side, { locker }, order] = [scene.process(), scene.process(), [] as string[]];
      const holder = await locker.acquire("k");
      const first = await waiting(side.locker.withLock("k", () => order.push("first")), 100);
      const second = await waiting(locker.withLock("k", () => order.push("second")), 100);
      side.link.fate = () => ({ failure: "502 before" });
      await sleep(outage);
      side.link.fate = () => ({});
      await sleep(2_300);
      await holder.release();
      await Promise.all([first.result, second.result]);
      assertEquals(order, ["first", "second"]);
    }
  },
);

virtualTest("a waiter rides out 10 s of failures, and no more", async (scene) => {
  const { locker, link } = scene.process();
  await using _holder = await scene.process().locker.acquire("k");
  const { result } = await waiting(locker.acquire("k", { wait: Infinity }).catch((error) => error.code), 100);
  link.fate = () => ({ failure: "502 before" });
  const lasted = await scene.timed(async () => assertEquals(await result, "unreadable"));
  assert(lasted > 9_900 && lasted < 14_000 && link.streams === 0, `${lasted}`);
});

virtualTest("a heartbeat that hangs does not cost the waiter its place", async (scene) => {
  const { locker, link } = scene.process();
  await using _holder = await scene.process().locker.acquire("k");
  await waiting(locker.acquire("k"), 100);
  link.strike({ failure: "hang before" });
  for (let i = 0; i < 20; i++) {
    assertEquals((await scene.process().locker.inspect("k")).waiters.length, 1);
    await sleep(400);
  }
});

virtualTest("dead waiters delay the queue by about 6 s, however many there are", async (scene) => {
  for (const count of [10, 80]) {
    const [doomed, { locker }] = [scene.process(), scene.process()];
    const holder = await locker.acquire("k");
    doomed.machine.run(() =>
      times(count, (i) => doomed.locker.acquire("k", { ttl: i % 2 ? 3_600_000 : 300 }).catch(() => {}))
    );
    await sleep(100);
    const { result } = await waiting(locker.withLock("k", () => {}), 100);
    doomed.machine.kill();
    assert(await scene.timed(() => holder.release().then(() => result)) < 6_300, `${count}`);
  }
});

virtualTest("a dead holder frees its key within its ttl, also after a hand-over", async (scene) => {
  for (const ttl of [300, 5_000]) {
    const [doomed, { locker }] = [scene.process(), scene.process()];
    const holder = await locker.acquire("k");
    const dying = doomed.machine.run(() => doomed.locker.acquire("k", { ttl }).then(() => doomed.machine.kill()));
    await sleep(100);
    const { result } = await waiting(locker.withLock("k", () => scene.now), 100);
    await holder.release();
    await dying;
    const died = scene.now;
    const freedAfter = await result - died;
    assert(freedAfter > ttl - 50 && freedAfter < ttl + 50, `${ttl}: ${freedAfter}`);
  }
});

virtualTest(
  "a waiter that polls asks often at first, then less, and less still the further back it is",
  async (scene) => {
    const holder = await scene.process().locker.acquire("k");
    const pollers = times(8, () => scene.process({ push: false }));
    const waiters = await Array.fromAsync(pollers, ({ locker }) => waiting(locker.withLock("k", () => {}), 30));
    await sleep(260);
    const [front, back] = [pollers[0].link.requests, pollers[7].link.requests];
    assert(front >= 3 && front <= 5 && back === 1, `${front} requests from the front, ${back} from the back`);
    await holder.release();
    await Promise.all(waiters.map(({ result }) => result));
  },
);
