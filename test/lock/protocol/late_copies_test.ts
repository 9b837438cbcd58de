import { assert, assertEquals, assertRejects } from "@std/assert";
import { LockDeadlockError, type Locker, type LockOptions, LockStoreError } from "../../../mod.ts";
import { inScene, type Scene } from "../../simulator/scene.ts";
import { hasHistory, released } from "../../support/released.ts";
import { assertCovered, virtualTest, waiting } from "../../support/virtual.ts";
import { sleep } from "../../support/wait.ts";

const ttl = 600_000;

/** The longest that the store keeps `key` for anyone, at any moment in the next `ms`. */
async function longestHold(scene: Scene, key: string, ms: number): Promise<number> {
  const { locker } = scene.process({ roundTrip: 0 });
  let longest = 0;
  for (const end = scene.now + ms; scene.now < end; await sleep(500)) {
    longest = Math.max(longest, ...(await locker.inspect(key)).holders.map(({ remaining }) => remaining));
  }
  return longest;
}

async function passThrough(locker: Locker, key: string, callers: number): Promise<void> {
  for (let i = 0; i < callers; i++) await locker.withLock(key, () => {});
}

/** A call that waits, renews and releases. Each of its requests but the release comes three times more, after `delay`. */
async function callWithCopies(scene: Scene, delay: number, options: LockOptions = {}): Promise<void> {
  const { locker, link } = scene.process();
  const holder = await scene.process().locker.acquire("k");
  link.fate = ({ text }) => ({ repeats: /"kind"/.test(text) ? [delay, delay + 50, delay + 700] : [] });
  const { result } = await waiting(locker.withLock("k", (lease) => lease.extend(), { ttl, ...options }), 200);
  await holder.release();
  await result;
}

virtualTest(
  "late copies of a finished call's requests take nothing, however many callers came between",
  async (scene) => {
    for (const [delay, callers] of [[1_500, 9], [1_500, 60], [5_000, 300], [15_000, 9], [30_000, 9], [30_000, 0]]) {
      await callWithCopies(scene, delay, callers % 2 ? { owner: "me" } : {});
      await passThrough(scene.process({ roundTrip: 2 }).locker, "k", callers);
      assertEquals(await longestHold(scene, "k", delay + 2_000), 0, `${delay} ms, ${callers} callers`);
    }
  },
);

Deno.test("this code and 574e9ff keep and heed each other's older tombstones", { ignore: !hasHistory }, async () => {
  const library = await released("574e9ff");
  await inScene({}, async (scene) => {
    const both = [scene.process({ roundTrip: 2 }), scene.process({ roundTrip: 2, library })];
    for (const [copied, other] of [both, both.toReversed()]) {
      copied.link.strike({ repeats: [1_000] }, /"join"/);
      await passThrough(copied.locker, "k", 12);
      await passThrough(other.locker, "k", 12);
      assertEquals(await longestHold(scene, "k", 2_000), 0);
    }
  });
});

virtualTest("late copies that lost data lets in keep the key for seconds, not their ttl", async (scene) => {
  await callWithCopies(scene, 3_000);
  await scene.store.command("FLUSHALL");
  const longest = await longestHold(scene, "k", 5_000);
  assert(longest > 0 && longest <= 6_000, `${longest}`);
});

virtualTest("a slow caller gets in while the key forgets requests faster than its own arrive", async (scene) => {
  const { locker, link } = scene.process({ roundTrip: 400, mode: "shared" });
  await locker.inspect("k");
  const others = passThrough(scene.process({ roundTrip: 4, mode: "shared" }).locker, "k", 250);
  await sleep(200);
  await locker.withLock("k", () => {});
  await others;
  assertEquals(link.requests, 4);
}, { tuning: { OLDER_TOMBSTONES: 4 } });

virtualTest("a record's tombstones take bounded room, and go when they are no longer needed", async (scene) => {
  const { locker } = scene.process({ roundTrip: 2 });
  const size = () => scene.store.command<number>("STRLEN", "edge-lock#lock:k");
  await passThrough(locker, "k", 400);
  assert(await size() < 9_500);
  for (let i = 0; i < 20; i++) await locker.withLock("k", () => sleep(3_000));
  assert(await size() < 600);
});

virtualTest("a late copy of an owner's call neither stays nor extends the owner's other holds", async (scene) => {
  const { locker, link } = scene.process({ owner: "me" });
  const outer = await locker.acquire("k");
  link.strike({ repeats: [30_000, 30_100] });
  link.strike({ repeats: [30_200] });
  await locker.withLock("k", (lease) => lease.extend(), { ttl, reentry: "extend" });
  await outer.extend();
  await passThrough(locker, "k", 9);
  assert(await longestHold(scene, "k", 35_000) <= 10_000);
  await outer.release();
});

virtualTest("a late copy of a call that was refused in any way takes nothing", async (scene) => {
  const { locker, link } = scene.process();
  for (const options of [{ wait: 0 }, { maxWaiters: 0 }, { owner: "me", reentry: "fail" }] as const) {
    const holder = await locker.acquire("k", { owner: "me" });
    link.strike({ repeats: [300] });
    const error = await locker.acquire("k", { ttl, ...options }).catch((error) => error);
    assertEquals(error instanceof LockDeadlockError, "owner" in options);
    await holder.release();
    assertEquals(await longestHold(scene, "k", 1_000), 0);
  }
});

virtualTest("a late copy of an acquire does not prolong a lease that is not renewed", async (scene) => {
  const { locker, link } = scene.process();
  link.strike({ repeats: [4_000] });
  await locker.acquire("k", { ttl: 5_000, renew: false });
  await sleep(5_100);
  assertEquals(await longestHold(scene, "k", 1), 0);
});

virtualTest("a resent acquire gets a full term", async (scene) => {
  const { locker, link } = scene.process({ retries: 1 });
  link.strike({ failure: "cut after", inbound: 1_000 });
  await locker.acquire("k", { ttl: 5_000, renew: false });
  assert(await longestHold(scene, "k", 1) > 4_900);
});

virtualTest("a late copy of a forced release strikes no later holder", async (scene) => {
  const [{ locker, link }, other] = [scene.process(), scene.process().locker];
  for (const [delay, idle] of [[3_000, 0], [120_000, 60_000]]) {
    await other.acquire("k", { renew: false });
    link.fate = () => ({ repeats: [delay] });
    assertEquals(await locker.forceRelease("k"), true);
    link.fate = () => ({});
    assertEquals(await other.forceRelease("k"), false);
    await passThrough(other, "k", 9);
    await sleep(idle);
    await other.withLock("k", () => sleep(delay + 5_000));
  }
});

virtualTest(
  "a process whose clock is minutes off can force a key, and take a long lease, with its first request",
  async (scene) => {
    for (const skew of [-300_000, 300_000]) {
      const [first, second] = [1, 2].map(() => scene.process({ clocks: { skew, rate: 1 } }));
      const lease = await first.machine.run(() => first.locker.acquire("k", { ttl, renew: false }));
      assert(first.machine.run(() => lease.remaining) > 590_000);
      assertEquals(await second.machine.run(() => second.locker.forceRelease("k")), true);
    }
  },
);

virtualTest(
  "after one key of a lease is forced, a late copy of its acquire does not free the others",
  async (scene) => {
    const { locker, link } = scene.process();
    link.strike({ repeats: [500] });
    const lease = await locker.acquire(["a", "b"]);
    await locker.forceRelease("b");
    await using _rival = await locker.acquire("b");
    await sleep(600);
    await assertCovered(scene, lease, ["a"]);
  },
);

virtualTest("a grant that was made for a call that failed is given back, even through a 502", async (scene) => {
  const { locker, link } = scene.process();
  link.strike({ failure: "502 after" });
  link.strike({ failure: "502 before" });
  await assertRejects(() => locker.acquire("k", { ttl }), LockStoreError);
  assertEquals(await longestHold(scene, "k", 1), 0);
});

virtualTest("a first request that is resent keeps its place in the queue, even a full one", async (scene) => {
  const [resending, { locker }, order] = [scene.process({ retries: 1 }), scene.process(), [] as string[]];
  const holder = await locker.acquire("k");
  resending.link.strike({ failure: "cut after", inbound: 500 });
  const first = await waiting(resending.locker.withLock("k", () => order.push("first"), { maxWaiters: 1 }), 100);
  const second = await waiting(locker.withLock("k", () => order.push("second")), 5_000);
  await holder.release();
  await Promise.all([first.result, second.result]);
  assertEquals(order, ["first", "second"]);
});

virtualTest("a copy of an acquire takes nothing after a release with a cooldown, or of several keys", async (scene) => {
  const { locker, link } = scene.process();
  for (const [keys, cooldown] of [[["a"], 10], [["b", "c"], 0]] as const) {
    link.strike({ repeats: [200] });
    await locker.withLock(keys, () => {}, { cooldown });
    await sleep(300);
    assertEquals((await locker.inspect(keys[0])).holders, []);
  }
});

virtualTest("the times of a record's tombstones never fall", async (scene) => {
  const { locker } = scene.process();
  await locker.withLock("k", () => sleep(500).then(() => locker.tryAcquire("k")));
  const stamps = (await scene.store.command<string>("GET", "edge-lock#lock:k")).match(/@\d+/g)!;
  assertEquals([stamps.length, stamps], [2, stamps.toSorted()]);
});

virtualTest("a copy of a forced release that found the key free strikes no later holder", async (scene) => {
  const { locker, link } = scene.process();
  link.strike({ repeats: [1_000] });
  assertEquals(await locker.forceRelease("k"), false);
  await using lease = await locker.acquire("k");
  await sleep(1_500);
  await assertCovered(scene, lease);
});

virtualTest("a late copy of a step's try that was refused takes nothing once the key is free", async (scene) => {
  const [computer, waiter] = [scene.process().locker, scene.process()];
  const { result } = await waiting(computer.once("k", () => sleep(300).then(() => 1), { keep: 1 }), 100);
  waiter.link.strike({ repeats: [1_000] }, /"offer"/);
  await Promise.all([result, waiter.locker.once("k", () => 2)]);
  assertEquals(await longestHold(scene, "once:k", 2_000), 0);
});

virtualTest("crowds that one release empties remember their ended calls, however many they are", async (scene) => {
  const keys = ["a", "b", "c", "d", "e"];
  const { locker, link } = scene.process();
  link.strike({ repeats: [1_000] });
  const lease = await locker.acquire(keys, { ttl });
  // Each script makes crowds of two more.
  await lease.extend();
  await lease.extend();
  link.strike({ failure: "cut after" });
  await lease.release().catch(() => {});
  assertEquals(await lease.release(), true, "the resent release reports no loss");
  await sleep(1_000);
  for (const key of keys) assertEquals((await locker.inspect(key)).holders, []);
}, { tuning: { SMALL: 0 } });

Deno.test(
  "a crowd that an earlier release has emptied remembers its ended calls",
  { ignore: !hasHistory },
  async () => {
    const library = await released("574e9ff");
    await inScene({ tuning: { SMALL: 0 } }, async (scene) => {
      const { locker, link } = scene.process();
      const lease = await scene.process({ library }).locker.acquire(["a", "b", "c"]);
      await lease.extend();
      link.strike({ repeats: [1_000] });
      assertEquals(await locker.tryAcquire("c", { ttl }), null);
      await lease.release();
      assertEquals(await longestHold(scene, "c", 2_000), 0);
    });
  },
);
