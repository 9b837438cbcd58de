import { assert, assertEquals, assertRejects } from "@std/assert";
import { type Lease, LockBusyError, Locker, LockLostError, type LockOptions } from "../../../mod.ts";
import { assertCovered, virtualTest, waiting } from "../../support/virtual.ts";
import { Overlap, sleep, times, until } from "../../support/wait.ts";
import { test } from "../../support/world.ts";

const localTurns = 4;

for (const workers of [false, true]) {
  const on = workers ? "on Workers" : "in one process";

  virtualTest(
    `${on}, neighbours take turns in order, with rising fences and no request between them`,
    async (scene) => {
      const { redis, link } = scene.process();
      const turns: { i: number; fence: number; requests: number }[] = [];
      const overlap = new Overlap();
      await Promise.all(times(10, (i) =>
        new Locker({ redis, localTurns }).withLock("k", async (lease) => {
          turns.push({ i, fence: lease.fence, requests: link.requests });
          await assertCovered(scene, lease);
          await overlap.during(10);
        })));
      const fences = turns.map(({ fence }) => fence);
      assertEquals([turns.map(({ i }) => i), fences, overlap.most], [
        times(10, (i) => i),
        [...new Set(fences)].sort(),
        1,
      ]);
      assertEquals([...Map.groupBy(turns, ({ requests }) => requests).values()].map(({ length }) => length), [4, 4, 2]);
    },
    { workers },
  );

  virtualTest(`${on}, a neighbour that hangs delays the rest by its maxHold`, async (scene) => {
    const { locker } = scene.process({ localTurns });
    const hung = await locker.acquire("k", { maxHold: 500 });
    const waited = await scene.timed(() => locker.withLock("k", () => assert(hung.signal.aborted)));
    assert(waited > 400 && waited < 600, `${waited}`);
    await assertRejects(() => hung.extend(), LockLostError, "maxHold");
  }, { workers });

  virtualTest(`${on}, each neighbour has its own wait and signal`, async (scene) => {
    const { locker, link, events } = scene.process({ localTurns });
    const holder = await locker.acquire("k");
    const controller = new AbortController();
    const cancelled = await waiting(locker.acquire("k", { signal: controller.signal }), 1);
    const last = await waiting(locker.withLock("k", () => true), 1);
    assertEquals(await locker.tryAcquire("k"), null);
    await assertRejects(() => locker.acquire("k", { maxWaiters: 2 }), LockBusyError, "full");
    const busy = await assertRejects(() => locker.acquire("k", { wait: 300 }), LockBusyError);
    assertEquals([busy.holders, busy.waiters, Math.round(busy.retryAfter / 100)], [1, 2, 97]);
    controller.abort(new EvalError());
    await assertRejects(() => cancelled.result, EvalError);
    await holder.release();
    assertEquals([await last.result, link.requests, events.filter(({ type }) => type === "queued").length], [
      true,
      2,
      3,
    ]);
  }, { workers });
}

virtualTest("another process is passed by at most localTurns - 1 turns", async (scene) => {
  const [{ locker }, order] = [scene.process({ localTurns }), [] as string[]];
  const local = Promise.all(times(8, () => locker.withLock("k", () => sleep(100).then(() => order.push("local")))));
  await sleep(30);
  const fence = await scene.process().locker.withLock("k", ({ fence }) => (order.push("remote"), fence));
  await local;
  assertEquals(order.indexOf("remote"), 4);
  assert(await locker.withLock("k", (lease) => lease.fence) > fence);
});

virtualTest(
  "the store reserves the turns' fences, so the next process's is higher even if its clock stands still",
  async (scene) => {
    const [{ locker }, other] = [scene.process({ localTurns, roundTrip: 0 }), scene.process({ roundTrip: 0 }).locker];
    const fences = await Promise.all(times(4, () => locker.withLock("k", (lease) => lease.fence)));
    assert(await other.withLock("k", (lease) => lease.fence) > Math.max(...fences));
  },
);

virtualTest("a long run of turns is renewed, and a forced key is noticed as soon as for one holder", async (scene) => {
  const { locker } = scene.process({ localTurns: 100, ttl: 900, roundTrip: 2 });
  const believed: number[] = [];
  const turns = Promise.allSettled(times(60, () =>
    locker.withLock("k", ({ token }) => {
      if (token === (first ??= token)) believed.push(scene.now);
      return sleep(50);
    })));
  let first: string | undefined;
  await sleep(2_000);
  await locker.forceRelease("k");
  await turns;
  assert(believed.at(-1)! > 2_000 && believed.at(-1)! < 2_400, `${believed.at(-1)}`);
});

virtualTest("a turn's handle resumes that turn and no other", async (scene) => {
  const { locker } = scene.process({ localTurns });
  const [first, second, third] = times(3, () => locker.acquire("k", { maxHold: 3_000 }));
  await (await first).release();
  await assertRejects(async () => locker.resume((await first).toJSON()), LockLostError);
  const resumed = await scene.process().locker.resume(await (await second).detach());
  assert(resumed.fence === (await second).fence && resumed.remaining < 3_000);
  assertEquals(await Promise.race([third, sleep(1_000)]), undefined);
  await resumed.release();

  const [handle, fourth] = [(await third).toJSON(), locker.acquire("k")];
  await (await third).release();
  await using _fourth = await fourth;
  await assertRejects(() => locker.resume(handle), LockLostError);
});

virtualTest("a neighbour with other terms gets those terms", async (scene) => {
  const { locker } = scene.process({ localTurns });
  const left = async (lease: Lease) => (await assertCovered(scene, lease), Math.ceil(lease.remaining / 1_000));
  assertEquals(
    await Promise.all([
      locker.withLock("k", (lease) => lease.extend(600_000)).then(() => 0),
      locker.withLock("k", (lease) => sleep(3_000).then(() => left(lease))),
      locker.withLock("k", left, { renew: false }),
      locker.withLock("k", left, { ttl: 2_000 }),
      locker.withLock("k", left, { ttl: 60_000 }),
    ]),
    [0, 7, 10, 2, 60],
  );
});

virtualTest(
  "on Workers, a request that is ended at any point delays the rest no more than a remote one",
  async (scene) => {
    const { locker } = scene.process({ localTurns, ttl: 3_000 });
    const start = (key: string) => {
      const request = scene.machine();
      request.run(() => locker.withLock(key, () => sleep(60_000)).catch(() => {}));
      return request;
    };
    for (
      const [moment, most] of [["holding", 3_100], ["waiting in line", 2_200], ["waiting in the store", 6_300]] as const
    ) {
      const rival = moment === "waiting in the store" ? scene.process().locker : locker;
      const blocker = moment === "holding" ? undefined : await rival.acquire(moment);
      const requests = times(3, () => start(moment));
      const { result } = await waiting(locker.withLock(moment, (lease) => assertCovered(scene, lease)), 200);
      for (const request of requests) request.kill();
      await blocker?.release();
      const waited = await scene.timed(() => result);
      assert(waited < most, `${moment}: ${waited}`);
    }
  },
  { workers: true },
);

virtualTest("a turn that lapses does not release the key under a handle that was resumed", async (scene) => {
  const [here, there] = [scene.process().locker, scene.process().locker];
  for (const terms of [{ renew: false, ttl: 2_000 }, { maxHold: 2_000 }]) {
    const turn = await here.acquire("k", { localTurns: 4, ...terms });
    await using resumed = await there.resume(turn.toJSON(), { ttl: 60_000, renew: true });
    await sleep(2_500);
    assertEquals([turn.remaining, await here.tryAcquire("k", { localTurns: 4 })], [0, null]);
    await assertCovered(scene, resumed);
  }
});

virtualTest("detach needs no await before disposal, and gives no neighbour its maxHold", async (scene) => {
  const { locker } = scene.process();
  for (const localTurns of [1, 4]) {
    const handle = await (async () => {
      await using lease = await locker.acquire("k", { localTurns });
      return lease.detach();
    })();
    assertEquals(await (await locker.resume(handle)).release(), true);
  }
  const first = await locker.acquire("k", { localTurns: 4, maxHold: 6_000 });
  const { result } = await waiting(locker.acquire("k", { localTurns: 4 }), 10);
  await Promise.allSettled([first.detach(), first.release()]);
  await using second = await result;
  await sleep(8_000);
  await assertCovered(scene, second);
});

virtualTest("a forced release frees the callers behind a turn that hangs", async (scene) => {
  const { locker } = scene.process({ localTurns: 4, ttl: 600_000 });
  const hung = await locker.acquire("k", { renew: false });
  const { result } = await waiting(locker.withLock("k", ({ fence }) => fence), 100);
  await scene.process().locker.forceRelease("k");
  assert(await scene.timed(() => result) < 6_000 && await result > hung.fence);
  await hung.release();
});

virtualTest("a turn whose process crashes keeps the key for twice its maxHold, not its ttl", async (scene) => {
  const doomed = scene.process({ localTurns: 4, ttl: 60_000, maxHold: 1_000 });
  await doomed.machine.run(() => doomed.locker.acquire("k"));
  doomed.machine.kill();
  assert(await scene.timed(() => scene.process().locker.withLock("k", () => {})) < 2_300);
});

virtualTest("a handle made during a turn cannot resume the next caller's lease", async (scene) => {
  const { locker } = scene.process({ localTurns });
  const first = await locker.acquire("k");
  const { result } = await waiting(locker.acquire("k"), 10);
  const handle = first.toJSON();
  await first.release();
  await using _second = await result;
  await assertRejects(() => scene.process().locker.resume(handle), LockLostError);
});

test("localTurns refuses what it does not support, before any request", async ({ locker, proxy }) => {
  const kinds: LockOptions[] = [{ mode: "shared" }, { limit: 2 }, { owner: "me" }, { fair: false }, { cooldown: 5 }];
  for (const options of kinds) {
    await assertRejects(() => locker.acquire("k", { localTurns, ...options }), RangeError, Object.keys(options)[0]);
  }
  await assertRejects(() => locker.acquire(["a", "b"], { localTurns }), RangeError, "several keys");
  await assertRejects(() => locker.acquire("k", { localTurns: 0 }), RangeError, "localTurns");
  assertEquals(proxy.traffic.requests, 0);
});

test("32 clients in 4 processes with 8 local turns cost at most 3 billed commands a section", async (world) => {
  const sides = await Array.fromAsync(times(4, () => world.another()));
  const overlap = new Overlap();
  const { billed } = await world.cost(() =>
    Promise.all(times(32, async (i) => {
      for (let n = 0; n < 3; n++) await sides[i % 4].locker.withLock("k", () => overlap.during(2), { localTurns: 8 });
    }))
  );
  await until(() => sides.every(({ proxy }) => !proxy.traffic.streams));
  assert(overlap.most === 1 && billed / 96 <= 3, `${billed / 96} commands`);
}, { needsRedisServer: true });
