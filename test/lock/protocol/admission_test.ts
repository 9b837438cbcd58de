// Who gets in, and what the rest are told, on each stored form of a key.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { LockBusyError, LockDeadlockError, type Locker, type LockOptions } from "../../../mod.ts";
import { readRecord } from "../../simulator/records.ts";
import type { Scene } from "../../simulator/scene.ts";
import { assertAbout, assertCovered, secondsLeft, sentAt, virtualTest, waiting } from "../../support/virtual.ts";
import { sleep, times } from "../../support/wait.ts";

const fixed = { roundTrip: 0, renew: false };

async function refusal(locker: Locker, keys: string[], options: LockOptions = {}) {
  const { retryAfter, holders, waiters } = await assertRejects(
    () => locker.acquire(keys, { wait: 0, ...options }),
    LockBusyError,
  );
  return { retryAfter, holders, waiters };
}

function onBothForms(name: string, play: (scene: Scene) => Promise<void>): void {
  virtualTest(`on a small key, ${name}`, play);
  virtualTest(`on a crowd, ${name}`, play, { tuning: { SMALL: 0 } });
}

onBothForms("a refusal gives the first expiry, and for several keys the worst of those in the way", async (scene) => {
  const { locker } = scene.process({ ...fixed, mode: "shared" });
  for (const ttl of [5_000, 2_000, 9_000]) await locker.acquire("a", { ttl });
  await locker.acquire("b", { ttl: 3_000 });
  const mode = "exclusive";
  await waiting(Promise.allSettled(times(2, () => locker.acquire("b", { mode, wait: 1_000 }))), 100);
  assertEquals(await refusal(locker, ["a"], { mode }), { retryAfter: 1_900, holders: 3, waiters: 0 });
  assertEquals(await refusal(locker, ["a", "free", "b"], { mode }), { retryAfter: 2_900, holders: 3, waiters: 2 });
  assertEquals(await refusal(locker, ["a", "b"]), { retryAfter: 2_900, holders: 1, waiters: 2 });
  await assertRejects(() => locker.acquire("b", { mode, maxWaiters: 2 }), LockBusyError, "queue is full");
  assert(
    !(await assertRejects(() => locker.acquire("b", { wait: 0, maxWaiters: 2 }), LockBusyError)).message.includes(
      "full",
    ),
  );
});

onBothForms("a full queue does not turn out those who are in it", async (scene) => {
  const { locker } = scene.process({ maxWaiters: 1 });
  const holder = await locker.acquire("k");
  const { result } = await waiting(locker.withLock("k", () => true), 3_000);
  await holder.release();
  assert(await result);
});

onBothForms("an owner joins a hold only if that covers what it asks for", async (scene) => {
  const { locker } = scene.process({ ...fixed, owner: "me", wait: 0 });
  const cases: [LockOptions, LockOptions, joins: boolean][] = [
    [{}, { limit: 5, permits: 3 }, true],
    [{}, { mode: "shared" }, true],
    [{ limit: 3, permits: 2 }, { limit: 3, permits: 2 }, true],
    [{ limit: 3, permits: 2 }, { limit: 4 }, true],
    [{ limit: 3 }, { limit: 3, permits: 2 }, false],
    [{ limit: 3 }, { limit: 2 }, false],
    [{ limit: 3 }, { limit: 3, mode: "shared" }, false],
    [{ limit: 1, mode: "shared" }, {}, false],
  ];
  for (const [i, [first, second, joins]] of cases.entries()) {
    const outer = await locker.acquire(`${i}`, first);
    if (joins) assertEquals((await locker.acquire(`${i}`, second)).fence, outer.fence);
    else await assertRejects(() => locker.acquire(`${i}`, second), LockDeadlockError);
  }
});

onBothForms("an owner's pool passes over a key that it cannot join, and passes no queue", async (scene) => {
  const { locker } = scene.process({ ...fixed, owner: "me" });
  await locker.acquire("a");
  assertEquals((await locker.acquireAny(["a", "b"], { reentry: "fail" })).key, "b");
  await waiting(scene.process().locker.acquire("a", { wait: 500 }), 100);
  assertEquals((await locker.acquireAny(["a", "c"], { wait: 0 })).key, "a");
  await assertRejects(() => locker.acquireAny(["a", "c"], { count: 3 }), RangeError, "size of the pool");
});

onBothForms("a queued call is no deadlock when its owner gets the key meanwhile", async (scene) => {
  const { locker } = scene.process({ owner: "me", reentry: "fail" });
  const stranger = await scene.process().locker.acquire("k");
  const { result } = await waiting(Promise.all(times(2, () => locker.withLock("k", () => sleep(3_000)))), 100);
  await stranger.release();
  assertAbout([await scene.timed(() => result)], [6_000], 100);
});

onBothForms(
  "only an owner's call with extend prolongs its other holds, and never past their maxHold",
  async (scene) => {
    const { locker } = scene.process({ ...fixed, owner: "me", ttl: 1_000 });
    const [plain, capped] = [await locker.acquire("k"), await locker.acquire("k", { maxHold: 2_000 })];
    const ends = async () =>
      (await readRecord(scene.store, "k")).holders.filter(({ token }) => [plain.token, capped.token].includes(token!))
        .map(({ expires }) => expires - scene.store.now).sort();
    await (await locker.acquire("k", { ttl: 9_000, renew: true })).release();
    assertEquals(await ends(), [1_000, 1_000]);
    await locker.acquire("k", { ttl: 5_000, reentry: "extend" });
    assertEquals([await ends(), Math.round(plain.remaining), Math.round(capped.remaining)], [
      [2_000, 5_000],
      4_900,
      1_930,
    ]);
  },
);

onBothForms("a joined hold that is renewed has its own term, and one that is not has the shorter", async (scene) => {
  const { locker } = scene.process({ ...fixed, owner: "me" });
  await locker.acquire("k", { ttl: 1_000 });
  await locker.acquire("k", { ttl: 3_000, reentry: "extend" });
  const left = (options: LockOptions) => locker.withLock("k", ({ remaining }) => Math.ceil(remaining / 1000), options);
  assertEquals([await left({ ttl: 9_000 }), await left({ ttl: 2_000 }), await left({ ttl: 9_000, renew: true })], [
    3,
    2,
    9,
  ]);
});

onBothForms("inspect shows an owner as one holder, with its longest term, and everyone's age", async (scene) => {
  const { locker } = scene.process({ ...fixed, limit: 3 });
  const mine = await locker.acquire("k", { owner: "me", ttl: 5_000, cooldown: 9_000, meta: 1 });
  await sleep(100);
  const theirs = await locker.acquire("k", { permits: 2, ttl: 2_000 });
  await locker.acquire("k", { owner: "me", ttl: 1_000, meta: 2 });
  await waiting(locker.acquire("k", { mode: "shared", owner: "you", meta: [], wait: 500 }), 50);
  const mode = "exclusive";
  assertEquals(await locker.inspect("k"), {
    key: "k",
    holders: [
      { mode, permits: 1, owner: "me", meta: 1, age: 150, fence: mine.fence, slot: 0, holds: 2, remaining: 4_850 },
      { mode, permits: 2, age: 50, fence: theirs.fence, slot: 1, holds: 1, remaining: 1_950 },
    ],
    waiters: [{ mode: "shared", permits: 1, owner: "you", meta: [], age: 50 }],
  });
  await mine.release();
  const [{ meta, holds, remaining }] = (await locker.inspect("k")).holders;
  assertEquals([meta, holds, remaining], [2, 1, 9_000]);
});

onBothForms("inspect and list leave out dead holders and waiters that no script has pruned", async (scene) => {
  const [doomed, { locker }] = [scene.process(), scene.process(fixed)];
  await locker.acquire("k", { ttl: 1_000 });
  await waiting(doomed.machine.run(() => doomed.locker.acquire("k")), 100);
  doomed.machine.kill();
  const counts = () => Array.fromAsync(locker.list(), ({ holders, waiters }) => [holders.length, waiters.length]);
  assertEquals([await counts(), await sleep(1_000).then(counts), await sleep(6_000).then(counts)], [
    [[1, 1]],
    [[0, 1]],
    [],
  ]);
});

onBothForms("a record outlives its longest lease, or its last waiter, by 10 s", async (scene) => {
  const { locker } = scene.process({ ...fixed, mode: "shared" });
  const long = await locker.acquire("k", { ttl: 60_000 });
  await locker.acquire("k", { ttl: 1_000 });
  assertEquals(await secondsLeft(scene, "#lock:"), [70]);
  await long.release();
  await locker.acquire("j", { ttl: 1_000 });
  await waiting(locker.acquire("j", { mode: "exclusive" }), 10);
  assertEquals((await secondsLeft(scene, "#lock:"))[0], 16);
});

onBothForms("forceRelease ends a cooldown too, and says whether anyone held the key", async (scene) => {
  const { locker } = scene.process(fixed);
  await locker.withLock("k", () => {}, { cooldown: 60_000 });
  assertEquals([await locker.forceRelease("k"), await locker.forceRelease("k")], [true, false]);
  const lease = await locker.acquire("k");
  assertEquals([await lease.release(), await locker.forceRelease("k")], [true, false]);
});

onBothForms("a release reports the loss of any one of its keys", async (scene) => {
  const { locker } = scene.process(fixed);
  for (const key of ["a", "b"]) {
    const lease = await locker.acquire(["a", "b"]);
    await locker.forceRelease(key);
    assertEquals([await lease.release(), await Array.fromAsync(locker.list())], [false, []]);
  }
});

onBothForms(
  "a waiter for several keys is handed them by a release of all, and else told to claim them",
  async (scene) => {
    const [{ locker }, waiter] = [scene.process(), scene.process()];
    for (const [held, ms] of [[["a", "b"], 20], [["b", "a", "c"], 20], [["a"], 40], [["a", "c"], 40]] as const) {
      const holder = await locker.acquire(held);
      const { result } = await waiting(waiter.locker.acquire(["a", "b"]), 100);
      assertEquals([await scene.timed(() => Promise.all([holder.release(), result])), (await result).keys], [ms, [
        "a",
        "b",
      ]]);
      await assertCovered(scene, await result);
      await (await result).release();
    }
  },
);

onBothForms(
  "a pool's release hands its key to the pool's next waiter, and that one's to those behind it",
  async (scene) => {
    const { locker, link } = scene.process();
    const [first] = await Promise.all(times(2, () => locker.acquireAny(["a", "b"])));
    const next = await waiting(locker.acquireAny(["b", "a"]), 100);
    assertEquals([await scene.timed(() => Promise.all([first.release(), next.result])), (await next.result).key], [
      20,
      "a",
    ]);
    assertEquals((await locker.inspect("b")).waiters, []);

    const holder = await locker.acquire(["c", "d"]);
    const pool = await waiting(locker.acquireAny(["d", "c"]), 100);
    const behind = await waiting(locker.acquire("c"), 100);
    const from = scene.now;
    await Promise.all([holder.release(), pool.result, behind.result]);
    assertEquals(sentAt(link, /./, from), [0]);
  },
);

onBothForms(
  "waiters with fair: false are handed what the head cannot use, and the fair ones are not",
  async (scene) => {
    const { locker } = scene.process({ limit: 3, wait: 1_000 });
    const [first] = await Promise.all(times(3, () => locker.acquire("k")));
    const asks = [{ permits: 3 }, { meta: { passes: "all" } }, { fair: false }, { fair: false }];
    const entered = asks.map((options) => locker.acquire("k", options).then(() => scene.now, () => 0));
    await sleep(80);
    await first.release();
    assertEquals((await Promise.all(entered)).map((at) => at === 120), [false, false, true, false]);
  },
);

onBothForms(
  "fair: false takes a key whose holder has just expired, and a fair call hands it to the head",
  async (scene) => {
    for (const fair of [false, true]) {
      const [paused, { locker }] = [scene.process(), scene.process(fixed)];
      await locker.acquire(`${fair}`, { ttl: 500 });
      const { result } = await waiting(paused.machine.run(() => paused.locker.withLock(`${fair}`, () => {})), 100);
      paused.machine.pause(1_000);
      await sleep(500);
      const lease = await locker.tryAcquire(`${fair}`, { fair });
      assertEquals([lease !== null, (await locker.inspect(`${fair}`)).waiters.length], fair ? [false, 0] : [true, 1]);
      await Promise.all([lease?.release(), result]);
    }
  },
);

onBothForms("two queued calls of one owner both enter at a hand-over, under one fence", async (scene) => {
  const { locker } = scene.process({ owner: "me" });
  const stranger = await scene.process().locker.acquire("k");
  const { result } = await waiting(Promise.all(times(2, () => locker.acquire("k"))), 100);
  assertEquals(await scene.timed(() => Promise.all([stranger.release(), result])), 40);
  assertEquals(new Set((await result).map(({ fence }) => fence)).size, 1);
});

onBothForms(
  "a lease on several keys has the shortest of their terms, and one fence above all of theirs",
  async (scene) => {
    const { locker } = scene.process({ ...fixed, owner: "me" });
    const a = await locker.acquire("a", { ttl: 9_000 });
    const b = await sleep(1).then(() => locker.acquire("b", { ttl: 2_000 }));
    for (const keys of [["a", "b"], ["b", "a"], ["c", "b"]]) {
      await using both = await locker.acquire(keys);
      assertEquals([Math.ceil(both.remaining / 1000), both.fence > Math.max(a.fence, b.fence)], [2, true]);
    }
  },
);

virtualTest("a record remembers the last 8 calls that ended, each once", async (scene) => {
  const { locker, link } = scene.process(fixed);
  link.fate = () => ({ repeats: [0] });
  const ids = [];
  for (let i = 0; i < 10; i++) ids.push(await locker.withLock("k", ({ token }) => token.slice(0, 18)));
  await sleep(10);
  assertEquals((await readRecord(scene.store, "k")).gone, ids.slice(2));
});

virtualTest("clear and list go through more keys than one script takes", async (scene) => {
  const { locker } = scene.process(fixed);
  for (const part of "ab") await locker.acquire(times(51, (i) => `${part}${i}`));
  assertEquals((await Array.fromAsync(locker.list())).length, 102);
  assertEquals([await locker.clear({ prefix: "" }), await Array.fromAsync(locker.list())], [102, []]);
});
