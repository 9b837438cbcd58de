// The line of callers in one process under `localTurns`: who is passed the key, and who is told what.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { LockBusyError, type LockOptions } from "../../../mod.ts";
import { assertCovered, virtualTest, waiting } from "../../support/virtual.ts";
import { sleep, times } from "../../support/wait.ts";

const localTurns = 4;

virtualTest("a neighbour that would not wait is refused with no request and no queued event", async (scene) => {
  const { locker, link, events } = scene.process({ localTurns, ttl: 3_000 });
  const refusal = async () => {
    const { retryAfter, holders, waiters } = await assertRejects(() => locker.acquire("k", { wait: 0 }), LockBusyError);
    return [retryAfter, holders, waiters];
  };
  const { result } = await waiting(locker.acquire("k", { maxHold: 2_000 }), 1);
  assertEquals(await refusal(), [3_000, 1, 1]);
  await result.then(() => sleep(500));
  assertEquals([await refusal(), link.requests], [[1_500, 1, 0], 1]);
  assertEquals(events.map(({ type }) => type), ["busy", "acquired", "busy"]);
});

virtualTest(
  "a turn is passed on only within the fences reserved, the next caller's localTurns, and an ample term",
  async (scene) => {
    const tokens = async (...calls: [LockOptions, hold: number][]) => {
      const { locker } = scene.process({ localTurns, ttl: 3_000 });
      const held = calls.map(([options, ms]) =>
        locker.withLock("k", ({ token }) => sleep(ms).then(() => token), options)
      );
      return [...Map.groupBy(await Promise.all(held), String).values()].map(({ length }) => length);
    };
    assertEquals(await tokens([{ localTurns: 2 }, 0], [{}, 0], [{}, 0], [{}, 0]), [2, 2]);
    assertEquals(await tokens([{}, 0], [{}, 0], [{ localTurns: 2 }, 0], [{ localTurns: 2 }, 0]), [2, 2]);
    assertEquals(await tokens([{ renew: false }, 1_300], [{}, 0]), [2]);
    assertEquals(await tokens([{ renew: false }, 1_500], [{}, 0]), [1, 1]);
  },
);

virtualTest(
  "a turn that is extended by its own ttl is passed on, and the next is renewed though the first was not",
  async (scene) => {
    const { locker } = scene.process({ localTurns, ttl: 3_000 });
    const first = await locker.acquire("k", { renew: false });
    const { result } = await waiting(locker.acquire("k"), 10);
    await first.extend();
    await first.release();
    await using second = await result;
    await sleep(5_000);
    assertEquals(second.token, first.token);
    await assertCovered(scene, second);
  },
);

virtualTest("a caller that fails or is refused by the store makes way for its neighbour", async (scene) => {
  const { locker, link } = scene.process({ localTurns });
  const stranger = await scene.process().locker.acquire("k");
  link.strike({ failure: "502 before" });
  const calls = [{}, { wait: 100 }, {}].map((options) =>
    locker.withLock("k", () => "in", options).catch(({ code }) => code)
  );
  await sleep(300);
  await stranger.release();
  assertEquals([await Promise.all(calls), scene.now < 400], [["unreadable", "busy", "in"], true]);
});

virtualTest("a key that is passed to a caller as it is cancelled goes back to the store", async (scene) => {
  const { locker } = scene.process({ localTurns });
  const [first, leaving] = [await locker.acquire("k"), new AbortController()];
  const { result } = await waiting(locker.acquire("k", { signal: leaving.signal }), 10);
  leaving.abort();
  await Promise.allSettled([first.release(), result]);
  await sleep(50);
  assertEquals((await locker.inspect("k")).holders, []);
});

virtualTest("a key that is passed to a caller that stalls is given back, and taken anew", async (scene) => {
  const { locker } = scene.process({ localTurns, ttl: 3_000 });
  const [first, request] = [await locker.acquire("k"), scene.machine()];
  const { result } = await waiting(request.run(() => locker.acquire("k")), 10);
  request.pause(1_700);
  await first.release();
  await using second = await result;
  assert(second.token !== first.token && scene.now < 1_900);
}, { workers: true });

virtualTest("on Workers, the next in line hears within a twentieth of the turn, and 100 ms at most", async (scene) => {
  const { locker } = scene.process({ localTurns, roundTrip: 0 });
  for (const [hold, most] of [[10, 1], [333, 17], [3_333, 100]]) {
    const first = await locker.acquire("k");
    const { result } = await waiting(locker.acquire("k"), hold);
    const late = await scene.timed(() => first.release().then(() => result));
    assert(late <= most && (await result).token === first.token, `${late} ms after ${hold}`);
    await (await result).release();
    await sleep(1);
    assertEquals(scene.time.timers, 0);
  }
}, { workers: true });

virtualTest("on Workers, a long line looks less often the further back it stands", async (scene) => {
  const { locker } = scene.process({ localTurns });
  const first = await locker.acquire("k");
  const setTimer = setTimeout;
  let timers = 0;
  scene.time.replace(
    globalThis,
    "setTimeout",
    (callback: () => void, ms: number) => (timers++, setTimer(callback, ms)),
  );
  const { result } = await waiting(Promise.all(times(50, () => locker.withLock("k", () => {}))), 1_000);
  assert(timers > 50 && timers < 1_000, `${timers} timers in a second`);
  await Promise.all([first.release(), result]);
}, { workers: true });

virtualTest("a turn that lapses after it made a handle makes way for its neighbour", async (scene) => {
  const { locker } = scene.process({ localTurns, ttl: 1_000 });
  (await locker.acquire("k", { renew: false })).toJSON();
  assert(await scene.timed(() => locker.withLock("k", () => {})) < 1_500);
});

virtualTest("on Workers, a caller that waits long in the store is not taken for dead", async (scene) => {
  const { locker } = scene.process({ localTurns });
  const stranger = await scene.process().locker.acquire("k");
  const { result } = await waiting(Promise.all(times(3, () => locker.withLock("k", ({ token }) => token))), 5_000);
  assertEquals((await locker.inspect("k")).waiters.length, 1);
  await stranger.release();
  assertEquals(new Set(await result).size, 1);
}, { workers: true });

virtualTest("a detached turn keeps its extension, and its maxHold is then the store's to enforce", async (scene) => {
  const { locker } = scene.process({ localTurns, roundTrip: 0, ttl: 1_000 });
  const left = async (key: string) => Math.round((await locker.inspect(key)).holders[0].remaining / 1_000);
  const extended = await locker.acquire("a");
  await extended.extend(20_000);
  await extended.detach();
  const limited = await locker.acquire("b", { maxHold: 5_000 });
  await sleep(2_000);
  await locker.resume(await limited.detach(), { ttl: 60_000, renew: false });
  assertEquals([await left("a"), await left("b")], [18, 3]);
});

virtualTest("those behind a turn of over 4 s queue in the store, in their order, and all enter", async (scene) => {
  const { locker } = scene.process({ localTurns });
  const order: number[] = [];
  await Promise.all(times(4, (i) => locker.withLock("k", () => sleep(i ? 10 : 6_000).then(() => order.push(i)))));
  assertEquals([order, scene.now < 6_200], [[0, 1, 2, 3], true]);
});

virtualTest(
  "on Workers, a caller that was taken for dead and then gets the key disturbs no neighbour",
  async (scene) => {
    const [{ locker }, request, order] = [scene.process({ localTurns }), scene.machine(), [] as number[]];
    const stranger = await scene.process().locker.acquire("k");
    const enter = (i: number) => locker.withLock("k", () => sleep(10).then(() => order.push(i)));
    const { result } = await waiting(Promise.all([request.run(() => enter(0)), ...[1, 2, 3].map(enter)]), 100);
    request.pause(3_000);
    await sleep(3_500);
    await stranger.release();
    assertEquals([await scene.timed(() => result) < 200, order], [true, [0, 1, 2, 3]]);
  },
  { workers: true },
);

for (const workers of [false, true]) {
  virtualTest(
    `${workers ? "on Workers, " : ""}a backlog whose callers abort at their deadlines drains`,
    async (scene) => {
      const { locker } = scene.process({ localTurns, roundTrip: 60 });
      const slow = scene.process().locker.withLock("k", () => sleep(4_000));
      const served = await Promise.all(times(120, async (i) => {
        await sleep(50 + 100 * i);
        const deadline = new AbortController();
        sleep(2_000).then(() => deadline.abort());
        return await locker.withLock("k", () => true, { signal: deadline.signal }).catch(() => false);
      }));
      await slow;
      assertEquals(served.slice(-30), times(30, () => true));
    },
    { workers },
  );
}
