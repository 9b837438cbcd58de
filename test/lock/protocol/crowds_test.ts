import { assert, assertEquals, assertRejects } from "@std/assert";
import { type Lease, LockBusyError, LockLostError } from "../../../mod.ts";
import { readRecord } from "../../simulator/records.ts";
import { assertCovered, virtualTest, waiting } from "../../support/virtual.ts";
import { sleep, times } from "../../support/wait.ts";

const SHARED = { mode: "shared" } as const;
const TINY = { tuning: { SMALL: 2, BATCH: 4 } };

virtualTest("a key is a crowd from 65 entries until 48 are left, and shows the same to inspect", async (scene) => {
  const { locker } = scene.process();
  const form = async () => (await readRecord(scene.store, "k")).form;
  const readers = await Promise.all(times(63, (meta) => locker.acquire("k", { ...SHARED, meta })));
  const writer = await waiting(locker.withLock("k", () => {}, { meta: "writer" }), 100);
  assertEquals(await form(), "small");
  const last = await waiting(locker.withLock("k", () => {}, { ...SHARED, meta: "last" }), 100);
  for (const [entries, expected] of [[65, "crowd"], [49, "crowd"], [48, "small"]] as const) {
    await Promise.all(readers.splice(entries - 2).map((reader) => reader.release()));
    const { holders, waiters } = await locker.inspect("k");
    assertEquals([await form(), holders.map(({ meta }) => meta)], [expected, times(readers.length, (i) => i)]);
    assertEquals(waiters.map(({ meta }) => meta), ["writer", "last"]);
  }
  assertEquals(await scene.store.command("KEYS", "*"), ["edge-lock#lock:k"]);
  await Promise.all([...readers.map((reader) => reader.release()), writer.result, last.result]);
});

virtualTest("one release admits any number of readers, a batch at a time, in well under a heartbeat", async (scene) => {
  const { locker } = scene.process();
  const writer = await locker.acquire("k");
  const { result } = await waiting(Promise.all(times(20, () => locker.acquire("k", SHARED))), 100);
  assert(await scene.timed(() => writer.release().then(() => result)) < 300);
  for (const lease of await result) await assertCovered(scene, lease);
}, TINY);

virtualTest("more dead holders than one script prunes do not make a key busy", async (scene) => {
  const { locker } = scene.process();
  await Promise.all(times(20, (i) => locker.acquire("k", { ...SHARED, ttl: 500, renew: false, owner: `o${i % 7}` })));
  await sleep(600);
  assert(await locker.withLock("k", () => true, { wait: 0 }));
}, TINY);

for (const [form, options] of [["a small key", {}], ["a crowd", TINY]] as const) {
  virtualTest(`on ${form}, waiters that die behind a live one are pruned, and not counted`, async (scene) => {
    const [doomed, { locker }] = [scene.process(), scene.process({ wait: Infinity })];
    const holder = await locker.acquire("k");
    const living = await waiting(Promise.all(times(3, () => locker.withLock("k", () => {}))), 100);
    doomed.machine.run(() => times(12, () => doomed.locker.acquire("k").catch(() => {})));
    await sleep(100);
    doomed.machine.kill();
    await sleep(6_100);
    const busy = await assertRejects(() => locker.acquire("k", { wait: 0 }), LockBusyError);
    assertEquals([busy.waiters, (await readRecord(scene.store, "k")).waiters.length], [3, 3]);
    await holder.release();
    await living.result;
  }, options);

  virtualTest(`on ${form}, a caller that may pass a waiter on several keys is woken by push`, async (scene) => {
    const { locker } = scene.process();
    for (const terms of [{ fair: false }, { owner: "me" }]) {
      const [a, b] = [await locker.acquire("a", { owner: "me" }), await locker.acquire("b")];
      const both = await waiting(Promise.all(times(3, () => locker.withLock(["a", "b"], () => {}))), 100);
      const inner = await waiting(locker.acquire("owner" in terms ? ["a", "b"] : "b", terms), 100);
      assert(await scene.timed(() => b.release().then(() => inner.result)) <= 40);
      await Promise.all([(await inner.result).release(), a.release(), both.result]);
    }
  }, options);

  virtualTest(
    `on ${form}, a cooldown keeps its permits and its slot, beside the owner's other holds`,
    async (scene) => {
      const { locker } = scene.process({ limit: 4 });
      await Promise.all(times(2, () => locker.acquire("k")));
      const [outer, inner] = await Array.fromAsync(
        [500, 1_000],
        (cooldown) => locker.acquire("k", { owner: "me", permits: 2, cooldown }),
      );
      await inner.release();
      await outer.release();
      await sleep(700);
      assertEquals(await locker.tryAcquire("k"), null);
      await sleep(400);
      assertEquals((await locker.tryAcquire("k", { permits: 2 }))?.slot, 2);
    },
    options,
  );
}

virtualTest("forceRelease ends all of a crowd's leases, and only then admits the next", async (scene) => {
  const { locker } = scene.process();
  const readers = await Promise.all(times(20, () => locker.acquire("k", SHARED)));
  const { result } = await waiting(locker.acquire("k"), 100);
  assertEquals(await locker.forceRelease("k"), true);
  await assertCovered(scene, await result);
  assertEquals((await locker.inspect("k")).holders.length, 1);
  await assertRejects(() => readers[19].extend(), LockLostError);
  assertEquals(await readers[0].release(), false);
}, TINY);

virtualTest("a crowd lasts as long as its longest lease, and then leaves nothing", async (scene) => {
  const { locker } = scene.process({ ...SHARED, renew: false });
  const leases = await Promise.all(times(5, () => locker.acquire("k", { ttl: 60_000 })));
  await leases[2].extend(3_600_000);
  await sleep(3_500_000);
  assertEquals(await locker.tryAcquire("k", { mode: "exclusive" }), null);
  await sleep(150_000);
  assertEquals(await scene.store.command("KEYS", "*"), []);
}, TINY);

virtualTest("a crowd that the store has partly evicted counts as lost, and the key works on", async (scene) => {
  const { locker } = scene.process();
  for (const part of ["crowd2", "index2", "lock"]) {
    const readers = await Promise.all(times(5, () => locker.acquire("k", SHARED)));
    await scene.store.command("DEL", `edge-lock#${part}:k`);
    const again = await Promise.all(times(4, () => locker.acquire("k", SHARED)));
    assert(again[0].fence > readers[4].fence && (await locker.inspect("k")).holders.length === 4, part);
    const released = await Promise.all([...readers, ...again].map((lease) => lease.release()));
    assertEquals(released, [...times(5, () => false), ...times(4, () => true)]);
  }
}, TINY);

virtualTest("past a limit, a call is refused at once, and told which", async (scene) => {
  const { locker } = scene.process({ ...SHARED, wait: Infinity, maxWaiters: Infinity });
  await Promise.all(times(3, () => locker.acquire("k", { owner: "me" })));
  await assertRejects(() => locker.acquire("k", { owner: "me" }), LockBusyError, "this owner holds it");
  await Promise.all(times(2, () => locker.acquire("k")));
  await assertRejects(() => locker.acquire("k"), LockBusyError, "holders");
  await locker.acquire("j", { mode: "exclusive" });
  await waiting(Promise.allSettled(times(4, () => locker.acquire("j"))), 100);
  await assertRejects(() => locker.acquire("j"), LockBusyError, "queue is full");
}, { tuning: { SMALL: 2, HOLDERS: 5, LEASES_OF_OWNER: 3, WAITERS: 4 } });

virtualTest("a busy pool is within 1.5 times a semaphore, in whatever order callers list it", async (scene) => {
  const { locker } = scene.process({ roundTrip: 100, wait: Infinity });
  const run = (take: (i: number) => Promise<Lease>) =>
    scene.timed(() => Promise.all(times(30, (i) => take(i).then((lease) => sleep(400).then(() => lease.release())))));
  const semaphore = await run(() => locker.acquire("k", { limit: 5 }));
  for (const turn of [0, 1]) {
    const pool = await run((i) => locker.acquireAny(times(5, (j) => `k${(j + i * turn) % 5}`)));
    assert(pool <= 1.1 * semaphore, `${pool} against ${semaphore}`);
  }
}, { tuning: { SMALL: 12 } });

virtualTest("a pool's waiter is handed the first of its own candidates that are free", async (scene) => {
  const { locker } = scene.process();
  const holder = await locker.acquire(["a", "b", "c"]);
  const { result } = await waiting(locker.acquireAny(["c", "a", "b"], { count: 2 }), 100);
  assertEquals(await scene.timed(() => Promise.all([holder.release(), result])), 20);
  assertEquals([(await result).keys, await locker.inspect("b")], [["c", "a"], { key: "b", holders: [], waiters: [] }]);
});

virtualTest("a pool's waiter does not miss one key's expiry for another's later one", async (scene) => {
  const { locker } = scene.process();
  await locker.acquire("a", { ttl: 800, renew: false });
  await using later = await locker.acquire("b", { ttl: 1_500, renew: false });
  const { result } = await waiting(locker.acquireAny(["a", "b"]), 200);
  await later.extend(2_000);
  assertEquals([(await result).key, scene.now < 900], ["a", true]);
});

for (const workers of [false, true]) {
  virtualTest(`${workers ? "on Workers" : "in one process"}, 90 waiters open at most 64 streams`, async (scene) => {
    const { locker, link } = scene.process({ wait: Infinity });
    const holder = await locker.acquire(["a", "b", "c"]);
    const { result } = await waiting(Promise.all(times(90, (i) => locker.withLock("abc"[i % 3], () => {}))), 1_000);
    const before = link.requests;
    await sleep(2_500);
    assert(
      link.streams <= 64 && (workers || link.requests - before < 56),
      `${link.streams}, ${link.requests - before}`,
    );
    const drained = await scene.timed(() => holder.release().then(() => result));
    assert(drained < (workers ? 4_000 : 31 * 20 + 50) && link.streams === 0, `${drained} ms`);
  }, { workers });
}

virtualTest("on Workers, the streams of requests that were ended do not count for long", async (scene) => {
  const { locker, link } = scene.process({ wait: Infinity });
  const request = scene.machine();
  await using _holder = await locker.acquire(times(64, String));
  request.run(() => times(64, (i) => locker.acquire(`${i}`).catch(() => {})));
  await sleep(100);
  request.kill();
  await sleep(10_100);
  await waiting(locker.acquire("0", { wait: 500 }), 100);
  assertEquals(link.streams, 65);
}, { workers: true });

virtualTest("a pool's key is handed to a waiter that stands deep in the crowd of its other key", async (scene) => {
  const [{ locker }, pool] = [scene.process(), scene.process()];
  const [freed, kept] = [await locker.acquireAny(["a", "b"]), await locker.acquire("b")];
  const crowd = await waiting(Promise.all(times(5, () => locker.withLock("b", () => {}))), 200);
  const { result } = await waiting(pool.locker.acquireAny(["a", "b"]), 200);
  const { requests } = pool.link;
  await freed.release();
  await using lease = await result;
  assertEquals([lease.key, pool.link.requests, (await locker.inspect("b")).waiters.length], ["a", requests, 5]);
  await Promise.all([kept.release(), crowd.result]);
}, TINY);
