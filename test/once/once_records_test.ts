// What a cached value keeps in Redis, and what those who wait for it send.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { LockLostError, UsageStats } from "../../mod.ts";
import { assertAbout, secondsLeft, sentAt, virtualTest, waiting } from "../support/virtual.ts";
import { sleep, times } from "../support/wait.ts";

const instant = { roundTrip: 0 };
const slowly = <T>(value: T, ms = 500) => () => sleep(ms).then(() => value);

virtualTest("a value has a copy only if it has to outlive keep, for stale or for 15 s", async (scene) => {
  const { locker } = scene.process(instant);
  const cases = [[{ keep: 60_000 }, [60, 60]], [{ keep: 1_000 }, [15, 15, 1]], [{ keep: 60_000, stale: 9_000 }, [
    69,
    69,
    60,
  ]]] as const;
  for (const [i, [options, lives]] of cases.entries()) {
    await locker.once(`key${i}`, () => 1, options);
    assertEquals(await secondsLeft(scene, `#[cnv]*:key${i}`), [...lives]);
  }
  assertEquals([await locker.forget("key2"), await secondsLeft(scene, "#[cnv]*:key2")], [true, []]);
});

virtualTest("a small value travels in the wake-up, and a large one takes one look", async (scene) => {
  for (const [size, requests] of [[100, 4], [9_000, 5]]) {
    const [value, { locker, link }] = ["x".repeat(size), scene.process()];
    await waiting(scene.process().locker.once(`${size}`, slowly(value)), 100);
    assertEquals([await locker.once(`${size}`, () => ""), link.requests], [value, requests]);
    assertEquals(sentAt(link, /"offer"/).length, 1);
  }
});

virtualTest("a waiter's tries leave no trace, and are no events", async (scene) => {
  const { locker, events } = scene.process();
  await waiting(scene.process().locker.once("k", slowly(1)), 100);
  const before = await scene.store.command("GET", "edge-lock#lock:once:k");
  const { result } = await waiting(locker.once("k", () => 2), 200);
  assertEquals([await scene.store.command("GET", "edge-lock#lock:once:k"), await result, events], [before, 1, []]);
});

virtualTest("a waiter that polls takes over as soon as it sees the key free", async (scene) => {
  await waiting(scene.process().locker.once("k", () => sleep(100).then(() => JSON.parse(""))), 50);
  assert(await scene.process({ push: false }).locker.once("k", () => scene.now) < 400);
});

virtualTest("a value that is not to be kept replaces the one that was refused", async (scene) => {
  const { locker } = scene.process();
  await locker.once("k", () => "old");
  assertEquals(await locker.once<string>("k", () => "brief", { accept: () => false, keep: () => 0 }), "brief");
  assertEquals(await locker.once("k", () => "next"), "next");
});

virtualTest(
  "a value is stale for the shorter of its own stale and the caller's, and previous for its own",
  async (scene) => {
    const { locker } = scene.process(instant);
    const cases = [[1_500, 2_000, "old"], [2_500, 1_000, "new old"], [4_500, 60_000, "new undefined"]] as const;
    for (const [age, stale, expected] of cases) {
      await locker.once(`${age}`, () => "old", { keep: 1_000, stale: 3_000 });
      await sleep(age);
      assertEquals(await locker.once<string>(`${age}`, (_, previous) => `new ${previous}`, { stale }), expected);
    }
  },
);

virtualTest("forget counts a stale value as cached, and a copy that is only for waiters as not", async (scene) => {
  const { locker } = scene.process(instant);
  for (const [stale, existed] of [[0, false], [1_500, true], [500, false]] as const) {
    await locker.once("k", () => 1, { keep: 1_000, stale });
    await sleep(2_000);
    assertEquals(await locker.forget("k"), existed);
  }
});

virtualTest(
  "after a failed refresh, the next comes a tenth of stale later, and a caller without stale computes",
  async (scene) => {
    const { locker } = scene.process(instant);
    const options = { keep: 100, stale: 50_000 };
    const tries: number[] = [];
    await locker.once("k", () => "old", options);
    for (let i = 0; i < 6; i++) {
      await sleep(1_100).then(() => locker.once("k", () => tries.push(scene.now) && JSON.parse(""), options));
    }
    await sleep(10);
    assertAbout(tries, [1_100, 6_600]);
    assertEquals(await locker.once("k", () => "new"), "new");
  },
);

virtualTest("a store that is resent still gives the value to the callers in its process", async (scene) => {
  const { locker, link } = scene.process({ retries: 1 });
  let runs = 0;
  link.strike({ failure: "cut after" }, /"keep"/);
  const values = await Promise.all(times(3, () => locker.once("k", () => ++runs, { keep: () => 0 })));
  assertEquals(values, [1, 1, 1]);
});

virtualTest("a computation that lost its lease is replaced, and cannot overwrite the newer value", async (scene) => {
  const { locker } = scene.process();
  for (const [key, options] of [["expired", { ttl: 300, renew: false }], ["forced", {}]] as const) {
    const late = await waiting(locker.once(key, slowly("old", 5_000), options), 100);
    if (key === "forced") await locker.forceRelease("once:forced");
    assertEquals(await locker.once(key, () => "new"), "new");
    await assertRejects(() => late.result, LockLostError);
    assertEquals(await locker.once(key, () => "again"), "new");
  }
});

virtualTest(
  "a computation that learns of its loss only at its end stores nothing, and wakes the waiters",
  async (scene) => {
    const { locker } = scene.process();
    const late = await waiting(locker.once("k", slowly("old")), 100);
    const next = await waiting(scene.process().locker.once("k", () => scene.now), 100);
    await locker.forceRelease("once:k");
    await assertRejects(() => late.result, LockLostError);
    assert(await next.result < 700);
  },
);

virtualTest("a value whose store fails during holdUntil is stored with the release", async (scene) => {
  const { locker, link } = scene.process();
  link.strike({ failure: "502 before" }, /"keep"/);
  assertEquals(await locker.once("k", (lease) => (lease.holdUntil(sleep(1_000)), "first")), "first");
  await sleep(1_100);
  assertEquals([await locker.once("k", () => "second"), (await locker.inspect("once:k")).holders], ["first", []]);
});

virtualTest(
  "a latch lasts for ttl after its last count, and statistics for keep after their last use",
  async (scene) => {
    const { locker, redis } = scene.process(instant);
    const latch = locker.latch("gate", { count: 2, ttl: 30_000 });
    assertEquals(await Array.fromAsync([1, 2, 3], (id) => latch.countDown(id)), [1, 0, 0]);
    await sleep(5_000).then(() => latch.wait());
    assertEquals(await secondsLeft(scene, "latch1"), [25]);

    const stats = new UsageStats({ redis, keep: 90_000 });
    await scene.process({ ...instant, onEvent: stats.listener }).locker.withLock("k", () => {}, {
      tags: { team: "a:b" },
    });
    await stats.flush();
    assertEquals([await secondsLeft(scene, "stats1:tag"), await stats.values("team")], [[90, 90, 90], ["a:b"]]);
  },
);

virtualTest("under Next.js, a cached value is read by a script, which no cache can answer", async (scene) => {
  const { locker, link } = scene.process();
  Object.assign(fetch, { _nextOriginalFetch: fetch });
  assertEquals([await locker.once("k", () => 1), await locker.once("k", () => 2), link.requests], [1, 1, 4]);
  assert(link.log.every(({ commands }) => commands[0][0].startsWith("EVAL")));
});

virtualTest("statistics count a call without tags, and report no error", async (scene) => {
  const errors: unknown[] = [];
  const stats = new UsageStats({ redis: scene.process().redis, onError: (error) => errors.push(error) });
  await scene.process({ onEvent: stats.listener }).locker.withLock("k", () => {});
  await stats.flush();
  assertEquals([(await stats.totals()).grants, await stats.tags(), errors], [1, [], []]);
});
