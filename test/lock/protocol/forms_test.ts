import { assert, assertEquals } from "@std/assert";
import type { Lease, LockOptions } from "../../../mod.ts";
import { readRecord } from "../../simulator/records.ts";
import { inScene } from "../../simulator/scene.ts";
import type { Tuning } from "../../simulator/store.ts";
import { seeded } from "../../support/random.ts";
import { virtualTest, waiting } from "../../support/virtual.ts";
import { sleep, times } from "../../support/wait.ts";

const STEP = 200;
const KINDS: LockOptions[] = [
  ...times(4, () => ({ limit: 7 })),
  { limit: 7, permits: 2 },
  { limit: 5 },
  { limit: 7, fair: false },
  { limit: 7, owner: "one" },
  { limit: 7, owner: "one", cooldown: 630 },
  { limit: 7, owner: "two", reentry: "extend" },
  { mode: "shared" },
];

/** What callers saw of a run of random calls. No two times in it fall together, so their order is certain. */
function observe(seed: number, tuning: Tuning) {
  return inScene({ tuning }, async (scene) => {
    const { pick, below, chance } = seeded(seed);
    const { locker } = scene.process({ roundTrip: 0, renew: false });
    const [seen, leases] = [[] as unknown[], [] as Lease[]];
    const outcomes: unknown[] = [];
    const calls = [];
    for (let step = 0; step < 60; step++) {
      leases.sort((a, b) => a.toJSON().ttl - b.toJSON().ttl);
      if (leases.length && chance(0.35)) {
        const [lease] = leases.splice(below(leases.length), 1);
        await (chance(0.8) ? lease.release() : lease.extend(430)).catch(() => {});
      } else {
        const options = { ...pick(KINDS), meta: step, ttl: pick([1_020, 9_020]) + step, wait: pick([0, 1_110, 3_110]) };
        const call = locker.acquire(chance(0.15) ? ["k", "j"] : "k", options).then(
          (lease) => (leases.push(lease), `slot ${lease.slot}`),
          ({ code, holders, waiters }) => `${code} ${holders} ${waiters}`,
        );
        calls.push(call.then((outcome) => outcomes[step] = `${outcome} in step ${Math.floor(scene.now / STEP)}`));
      }
      await sleep(STEP);
      const { holders, waiters } = await locker.inspect("k");
      seen.push(holders.map(({ slot, holds, permits }) => [slot, holds, permits]), waiters.map(({ meta }) => meta));
      assertEquals((await readRecord(scene.store, "k")).flaws, []);
    }
    await Promise.all(calls);
    return { seen, outcomes };
  });
}

for (const [seed, SMALL] of [[1, 0], [2, 3], [3, 5]]) {
  Deno.test(`random calls give the same results on a small key as on a crowd of more than ${SMALL}`, async () => {
    const small = await observe(seed, {});
    assert(small.outcomes.filter((outcome) => `${outcome}`.startsWith("slot")).length > 10);
    assertEquals(await observe(seed, { SMALL }), small);
  });
}

virtualTest(
  "a crowd gives the lowest slot, whether it was freed by this script or by an earlier one",
  async (scene) => {
    const { locker } = scene.process({ roundTrip: 0, renew: false, limit: 20 });
    const leases = await Array.fromAsync(
      times(10, (i) => i),
      (i) => locker.acquire("k", { ttl: i % 3 === 2 ? 500 : 9_000 }),
    );
    for (const slot of [6, 0, 3]) {
      await leases[slot].release();
    }
    await sleep(500);
    const more = await Array.fromAsync(times(8, String), () => locker.acquire("k"));
    assertEquals(more.map(({ slot }) => slot), [0, 2, 3, 5, 6, 8, 10, 11]);
    assertEquals((await readRecord(scene.store, "k")).flaws, []);
  },
  { tuning: { SMALL: 1 } },
);

virtualTest("one script that admits several waiters to a crowd gives each the lowest free slot", async (scene) => {
  const { locker } = scene.process({ roundTrip: 0, limit: 7 });
  const leases = await Array.fromAsync(times(6, (i) => i), (i) => locker.acquire("k", { permits: i === 2 ? 2 : 1 }));
  const large = locker.acquire("k", { permits: 7, wait: 100 }).catch(() => {});
  const admitted = Promise.all(times(4, () => locker.acquire("k")));
  await sleep(10);
  for (const slot of [4, 0, 2]) await leases[slot].release();
  await large;
  assertEquals((await admitted).map(({ slot }) => slot), [0, 2, 4, 6]);
  assertEquals((await readRecord(scene.store, "k")).flaws, []);
}, { tuning: { SMALL: 1 } });

virtualTest("one script changes the form of two keys at most, and admits or prunes one batch", async (scene) => {
  const { locker } = scene.process({ roundTrip: 100, mode: "shared", renew: false });
  const keys = ["a", "b", "c"];
  const forms = () => Array.fromAsync(keys, async (key) => (await readRecord(scene.store, key)).form);
  await Promise.all(times(3, () => locker.acquire(keys)));
  assertEquals(await forms(), ["crowd", "crowd", "small"]);

  const stored = async () => (await readRecord(scene.store, "k")).holders.length;
  const writer = await locker.acquire("k", { mode: "exclusive" });
  const readers = Promise.all(times(12, () => locker.acquire("k", { ttl: 3_000 })));
  await sleep(500);
  await writer.release();
  assertEquals(await stored(), 4);
  await readers;
  await sleep(4_000);
  await locker.acquire("k");
  assertEquals(await stored(), 12 - 4 + 1);
}, { tuning: { SMALL: 2, BATCH: 4 } });

virtualTest("a crowd's entries and index outlive its header, and are prolonged only now and then", async (scene) => {
  const { locker } = scene.process({ roundTrip: 0, renew: false });
  const lives = () =>
    Array.fromAsync(["lock", "crowd2", "index2"], (kind) => scene.store.command("PTTL", `edge-lock#${kind}:k`));
  const lease = await locker.acquire("k");
  assertEquals(await lives(), [20_000, 50_000, 50_000]);
  await lease.extend(30_000);
  assertEquals(await lives(), [40_000, 50_000, 50_000]);
  await lease.extend(45_000);
  assertEquals(await lives(), [55_000, 85_000, 85_000]);
}, { tuning: { SMALL: 0, FAST_PATHS: false } });

virtualTest(
  "a crowd keeps meta apart from the entries that it rewrites, and shows a returned waiter in its place",
  async (scene) => {
    const [paused, { locker }] = [scene.process(), scene.process({ wait: 9_000 })];
    await using _holder = await locker.acquire("k", { meta: "large" });
    await waiting(paused.machine.run(() => paused.locker.acquire("k", { meta: 0, wait: 9_000 })), 100);
    await waiting(Promise.allSettled([1, 2].map((meta) => locker.acquire("k", { meta }))), 100);
    paused.machine.pause(7_500);
    await sleep(8_000);
    assertEquals((await locker.inspect("k")).waiters.map(({ meta }) => meta), [0, 1, 2]);
    const texts = await scene.store.command<string[]>("HVALS", "edge-lock#crowd2:k");
    assertEquals(texts.filter((text) => text.includes("large")), ['"large"']);
  },
  { tuning: { SMALL: 1 } },
);
