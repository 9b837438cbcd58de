// A quorum on virtual time. redlock_test.ts has it over HTTP.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { LockBusyError, Locker, LockLostError, LockStoreError } from "../../../mod.ts";
import { Redis } from "@upstash/redis";
import type { Fate } from "../../simulator/network.ts";
import { readRecord } from "../../simulator/records.ts";
import type { Scene } from "../../simulator/scene.ts";
import { assertAbout, gaps, sentAt, virtualTest, waiting } from "../../support/virtual.ts";
import { sleep, times } from "../../support/wait.ts";

const DOWN: Fate = { failure: "502 before" };
const HUNG: Fate = { failure: "hang before" };

function quorumTest(name: string, play: (scene: Scene) => Promise<void>, stores = 3): void {
  virtualTest(name, play, { stores });
}

/** A process whose requests to each database meet that fate. */
function meeting(scene: Scene, ...fates: Fate[]) {
  const process = scene.process({ renew: false });
  process.links.forEach((link, i) => link.fate = () => fates[i]);
  return process;
}

/** A Locker on one of the databases. */
function alone(scene: Scene, i: number): Locker {
  return new Locker({ redis: new Redis({ url: scene.process().links[i].url, token: "token" }), renew: false });
}

quorumTest("a quorum answers as soon as a majority has, and leaves no timer for the rest", async (scene) => {
  const { locker } = meeting(scene, {}, HUNG, {});
  const lease = await locker.acquire("k");
  assertEquals(scene.now, 40);
  assertEquals(await scene.timed(() => assertRejects(() => locker.acquire("k", { wait: 0 }), LockBusyError)), 40);
  assertEquals([await scene.timed(() => lease.extend()), await scene.timed(() => lease.release())], [20, 20]);
  await sleep(1);
  assertEquals(scene.time.timers, 0);
});

quorumTest("without a majority, the error has the failures' code if they agree", async (scene) => {
  const quota = { error: "ERR max requests limit exceeded" };
  for (const [fates, code] of [[[quota, quota, HUNG], "quota"], [[quota, DOWN, {}], "unreachable"]] as const) {
    const { locker } = meeting(scene, ...fates);
    const calls = [() => locker.inspect("k"), () => locker.forceRelease("k"), () => locker.list().next()];
    for (const call of calls) {
      assert(await scene.timed(() => assertRejects(call, LockStoreError, `(${code}): no majority: 2 of 3`)) <= 40);
    }
  }
});

quorumTest("two of four databases are no majority", async (scene) => {
  await assertRejects(() => meeting(scene, DOWN, DOWN).locker.acquire("k"), LockStoreError, "no majority");
  await Promise.all([0, 1].map((i) => alone(scene, i).acquire("j")));
  assertEquals(await meeting(scene).locker.tryAcquire("j"), null);
  assert(await meeting(scene, DOWN).locker.tryAcquire("i"));
}, 4);

quorumTest("a split vote waits only a moment for the rest, and then counts as busy", async (scene) => {
  await alone(scene, 0).acquire("k");
  assert(await meeting(scene, {}, {}, { inbound: 60 }).locker.withLock("k", () => true, { wait: 0 }));
  for (const [fate, ms] of [[DOWN, 40], [HUNG, 110]] as const) {
    const { locker } = meeting(scene, {}, {}, fate);
    assertEquals(await scene.timed(() => assertRejects(() => locker.acquire("k", { wait: 0 }), LockBusyError)), ms);
    assertEquals((await readRecord(scene.stores[1], "k")).holders, []);
  }
});

quorumTest("a quorum's refusal gives the latest of the expiries in its way", async (scene) => {
  for (const [key, ttls] of [["a", [5_000, 9_000]], ["b", [9_000, 5_000]]] as const) {
    await Promise.all(ttls.map((ttl, i) => alone(scene, i).acquire(key, { ttl })));
    assertEquals(
      (await assertRejects(() => meeting(scene).locker.acquire(key, { wait: 0 }), LockBusyError)).retryAfter,
      8_980,
    );
  }
});

quorumTest("a quorum's waiter backs off up to a second, is queued once, and ends at its deadline", async (scene) => {
  await meeting(scene).locker.acquire("k");
  const { locker, link, events } = scene.process({ roundTrip: 0 });
  assertAbout([await scene.timed(() => assertRejects(() => locker.acquire("k", { wait: 5_000 }), LockBusyError))], [
    5_000,
  ]);
  const pauses = gaps(sentAt(link, /"offer"/)).slice(0, -1);
  const least = (i: number) => Math.min(10 * 2 ** i, 400);
  assert(pauses.every((ms, i) => ms >= least(i) && ms <= 2.5 * least(i) + 1), `${pauses}`);
  assertEquals(events.map(({ type }) => type), ["queued", "busy"]);
  assertAbout([await locker.withLock("k", () => scene.now)], [10_000], 700);
});

quorumTest(
  "a quorum's lease has the shortest of its terms, and the highest of the fences on each database",
  async (scene) => {
    scene.stores[1].machine.clocks.skew = 60_000;
    const { locker } = meeting(scene, {}, {}, DOWN);
    const lease = await locker.acquire("k");
    for (const store of scene.stores.slice(0, 2)) {
      assertEquals((await readRecord(store, "k")).holders.map(({ fence }) => Number(fence)), [lease.fence]);
    }
    assert(lease.fence / 1000 > scene.stores[0].now + 59_000);
    for (const i of [0, 1]) {
      const handle = await (await locker.acquire(`k${i}`, { ttl: 1_000 })).detach();
      await alone(scene, i).resume(handle, { ttl: 60_000 });
      assert((await locker.resume(handle)).remaining < 1_000);
    }
  },
);

quorumTest("a renewal takes silence for neither a yes nor a no", async (scene) => {
  const { locker, links } = meeting(scene);
  const lease = await locker.acquire("k", { ttl: 60_000 });
  await alone(scene, 0).forceRelease("k");
  links[2].strike({ inbound: 1_000 });
  assertEquals(await scene.timed(() => lease.extend()), 1_020);
  links[2].strike(DOWN);
  await assertRejects(() => lease.extend(), LockStoreError, "no majority");
  assert(lease.remaining > 0);
  await alone(scene, 1).forceRelease("k");
  await assertRejects(() => lease.extend(), LockLostError);
});

quorumTest("a quorum's release is false only if a majority had lost the lease", async (scene) => {
  const { locker } = meeting(scene);
  for (const forced of [1, 2]) {
    const lease = await locker.acquire("k");
    await Promise.all(times(forced, (i) => alone(scene, i).forceRelease("k")));
    assertEquals(await lease.release(), forced === 1);
  }
});

quorumTest(
  "a database that missed the second round still renews, and a resumed lease can be shortened",
  async (scene) => {
    scene.stores[0].machine.clocks.skew = 1_000;
    const { locker, links } = meeting(scene);
    links[2].strike(DOWN, /"adopt"/);
    const first = await locker.acquire("k", { ttl: 60_000 });
    links[0].fate = () => DOWN;
    await first.extend();
    await (await locker.resume(await first.detach())).extend(500);
    await sleep(500);
    assert(await locker.tryAcquire("k"));
  },
);

quorumTest("a rival that takes the key between the two rounds wins", async (scene) => {
  const { locker, links } = meeting(scene);
  for (const link of links) link.strike({ outbound: 200 }, /"adopt"/);
  const { result } = await waiting(locker.tryAcquire("k"), 50);
  await meeting(scene).locker.forceRelease("k");
  await meeting(scene).locker.acquire("k");
  assertEquals(await result, null);
});

quorumTest("inspect, list and forceRelease see a holder that only one answering database knows", async (scene) => {
  const { locker } = meeting(scene, {}, {}, DOWN);
  for (const i of [0, 1]) {
    await alone(scene, i).acquire("k");
    assertEquals((await locker.inspect("k")).holders.length, 1);
    assertEquals(await Array.fromAsync(locker.list(), ({ key }) => key), ["k"]);
    assertEquals([await locker.forceRelease("k"), await locker.forceRelease("k")], [true, false]);
  }
});

quorumTest("a quorum's slow first request still gives a long lease its whole ttl", async (scene) => {
  const { locker, links } = meeting(scene, {}, {}, DOWN);
  await locker.inspect("k");
  links[0].strike({ outbound: 2_500 });
  assert((await locker.acquire("k", { ttl: 60_000 })).remaining > 55_000);
  await assertRejects(() => locker.acquireAny(["a", "b"]), RangeError, "a pool");
});

quorumTest("a resumed lease is shortened on a database that saw more renewals than the others", async (scene) => {
  const { locker, links } = meeting(scene);
  const lease = await locker.acquire("k", { ttl: 60_000 });
  links[0].fate = () => DOWN;
  for (const _ of [1, 2, 3]) await lease.extend();
  links[0].fate = () => ({});
  links[2].fate = () => DOWN;
  await (await locker.resume(await lease.detach())).extend(500);
  await sleep(500);
  assert(await locker.tryAcquire("k"));
  await assertRejects(() => locker.acquire("j", { localTurns: 2 }), RangeError, "localTurns");
});
