// How long a deferred job is told to wait. Too short costs deliveries, and too long leaves the key idle.
import { assert, assertEquals } from "@std/assert";
import { defineJob, type Job, type JobOptions } from "../../mod.ts";
import type { Scene } from "../simulator/scene.ts";
import { assertAbout, secondsLeft, virtualTest, waiting } from "../support/virtual.ts";
import { sleep, times } from "../support/wait.ts";
import { deferral, enqueued, verdict } from "./support.ts";

/** A job on one key, whose argument is how long it runs. */
function sleeper(
  scene: Scene,
  options: Partial<JobOptions<number, void>> = {},
  process = scene.process({ roundTrip: 0 }),
) {
  return defineJob<number, void>(process.locker, {
    name: "job",
    key: () => 1,
    run: (ms) => ms ? sleep(ms) : undefined,
    ...options,
  });
}

/** The delays that new jobs are given, one after another. */
function delays(job: Job<number>, count: number, args = 0): Promise<number[]> {
  return Array.fromAsync(times(count, String), async () => (await deferral(job.run(args))).retryAfter);
}

/** Runs a job with a backlog behind it, so that its duration is noted, and lets that backlog's turns pass. */
async function teach(job: Job<number>, ms: number): Promise<void> {
  const { result } = await waiting(job.run(ms), 1);
  await job.run(0);
  await result;
  await sleep(60_000);
}

virtualTest("behind a first run, jobs wait twice its age, at least 1 s, and come back one by one", async (scene) => {
  const job = sleeper(scene);
  await waiting(job.run(20_000), 100);
  assertAbout(await delays(job, 3), [1_001, 1_136, 1_271], 1);
  await sleep(2_900);
  assertAbout(await delays(job, 1), [6_001]);
});

virtualTest("once a run has been timed, jobs are given turns that far apart, from its expected end", async (scene) => {
  const job = sleeper(scene);
  await teach(job, 1_000);
  await waiting(job.run(20_000), 400);
  assertAbout(await delays(job, 3), [771, 1_941, 3_111]);
  await sleep(4_600);
  assertAbout(await delays(job, 1), [10_021]);
});

virtualTest("the estimate of a run falls at once, and rises by a third of the difference", async (scene) => {
  const job = sleeper(scene);
  const estimate = async (ms: number) => {
    const { result } = await waiting(job.run(ms), 1);
    const [delay] = await delays(job, 1);
    await result.then(() => sleep(60_000));
    return Math.round((delay - 20) / 115) * 100;
  };
  await teach(job, 1_000);
  assertEquals(await Array.fromAsync([4_000, 500, 500], estimate), [1_000, 2_000, 500]);
});

virtualTest("turns are closer with more concurrency, and further apart with a cooldown", async (scene) => {
  const wide = sleeper(scene, { name: "wide", concurrency: 2 });
  await waiting(wide.run(5_000), 1_500);
  await waiting(wide.run(5_000), 600);
  assertAbout(await delays(wide, 2), [1_201, 1_268]);

  const cooling = sleeper(scene, { cooldown: 2_000 });
  const { result } = await waiting(cooling.run(100), 50);
  assertAbout(await delays(cooling, 2), [3_001, 5_136]);
  await result.then(() => sleep(60_000));
  await waiting(cooling.run(100), 15);
  assertAbout(await delays(cooling, 1), [2_121]);
  await sleep(60_000);
  await cooling.run(0).then(() => sleep(500));
  assertAbout(await delays(cooling, 1), [1_501]);
});

virtualTest("jobs that wait for a lock take turns on that lock, without their own cooldown between", async (scene) => {
  const { locker } = scene.process({ roundTrip: 0 });
  const job = sleeper(scene, { key: () => crypto.randomUUID(), cooldown: 2_000, locks: (n) => ["free", `lock${n}`] });
  await locker.acquire(["lock0", "lock1"]);
  assertAbout([...await delays(job, 2, 0), ...await delays(job, 1, 1)], [3_001, 3_136, 3_001], 1);
});

virtualTest("turns that nobody took up are forgotten once the key has stood idle, and not before", async (scene) => {
  for (const [idle, isKept] of [[4_000, true], [6_000, false]] as const) {
    const job = sleeper(scene, { name: `${idle}` });
    const { result } = await waiting(job.run(100), 50);
    await Promise.all(times(80, () => job.run(0)));
    await result.then(() => sleep(idle));
    await waiting(job.run(3_000), 2_000);
    const [first, second] = await delays(job, 2);
    assertEquals([first > 5_000, second - first], [isKept, 135]);
    await sleep(2_000);
  }
});

virtualTest("a job that comes early keeps its turn, and a copy of the running one takes none", async (scene) => {
  const job = sleeper(scene);
  const running = await enqueued(job, 9_000);
  await waiting(job.process(running), 2_000);
  assertEquals((await deferral(job.process(running))).retryAfter, 4_000);
  const { envelope, retryAfter } = await deferral(job.run(0));
  await sleep(1_000);
  assertEquals([retryAfter, (await deferral(job.process(envelope))).retryAfter], [4_001, 3_001]);
});

virtualTest("a key without a backlog keeps no estimate, and one with a backlog keeps it for an hour", async (scene) => {
  const job = sleeper(scene);
  await job.run(100);
  assertEquals(await secondsLeft(scene, "pace:"), []);
  const { result } = await waiting(job.run(20_000), 15_000);
  await job.run(0);
  assertEquals(await secondsLeft(scene, "pace:"), [3_630]);
  await result;
  assertEquals(await secondsLeft(scene, "pace:"), [3_600 + 25 + 20]);
});

virtualTest(
  "ordered jobs behind a first run come back in order, soon at first and later as it goes on",
  async (scene) => {
    const job = sleeper(scene, { ordered: true });
    const [first, ...rest] = await Array.fromAsync([60_000, 0, 0, 0], (ms) => enqueued(job, ms));
    const ask = () => Array.fromAsync(rest, async (envelope) => (await deferral(job.process(envelope))).retryAfter);
    await waiting(job.process(first), 15);
    assertAbout(await ask(), [120, 255, 390]);
    await sleep(9_985);
    assertAbout(await ask(), [4_999, 5_000, 5_001]);
  },
);

virtualTest("after three timed runs, an ordered job's delay follows from its place", async (scene) => {
  const job = sleeper(scene, { ordered: true });
  const envelopes = await Array.fromAsync(times(8, () => 1_000), (ms) => enqueued(job, ms));
  const ask = async (i: number) => (await deferral(job.process(envelopes[i]))).retryAfter;
  await ask(7);
  for (const envelope of envelopes.slice(0, 2)) await job.process(envelope);
  assertAbout([await ask(7)], [995], 10);
  await job.process(envelopes[2]);
  assertAbout([await ask(5), await ask(7)], [2 * 1_170, 4 * 1_170]);
  await waiting(job.process(envelopes[3]), 400);
  assertAbout([await ask(4)], [770]);
});

virtualTest("behind a job that is due later, or is late, an ordered job waits for that", async (scene) => {
  const run = (fails: number) => fails ? JSON.parse("") : undefined;
  const job = sleeper(scene, { ordered: true, orderTimeout: 10_000, retry: { delays: [5_000] }, run });
  const [first, second] = [await enqueued(job, 1), await enqueued(job, 0)];
  const ask = async () => (await deferral(job.process(second))).retryAfter;
  await job.process(first);
  assertAbout([await ask(), await sleep(6_000).then(ask), await sleep(8_000).then(ask)], [5_135, 1_000, 1_000]);
  await sleep(1_000);
  assertEquals(await verdict(job.process(second)), "done");
  assertEquals([await secondsLeft(scene, "order:"), await secondsLeft(scene, "expected:")], [[], []]);
});

virtualTest("one delivery passes over 32 lost jobs at most, and comes straight back for the rest", async (scene) => {
  const job = sleeper(scene, { ordered: true, orderTimeout: 1_000 });
  const last = (await Promise.all(times(40, () => enqueued(job, 0)))).at(-1)!;
  await sleep(100);
  await job.process(last);
  await sleep(1_000);
  assertEquals((await deferral(job.process(last))).retryAfter, 1);
  await sleep(1_000).then(() => job.process(last));
  await sleep(1_000);
  assert(["done", "duplicate"].includes(await verdict(job.process(last))));
});

virtualTest("a full rate window gives out places in later ones, spread over their first quarter", async (scene) => {
  const job = sleeper(scene, { rate: { limit: 2, per: 8_000 } });
  await job.run(0);
  await sleep(3_000);
  await job.run(0);
  assertAbout(await delays(job, 5), [6_005, 7_005, 15_010, 16_010, 24_015]);
  assertEquals([await secondsLeft(scene, "#job1:rate:"), await secondsLeft(scene, "schedule:")], [[5], [29]]);
  await sleep(6_005);
  await job.run(0);
  assertEquals([await secondsLeft(scene, "#job1:rate:"), await secondsLeft(scene, "schedule:")], [[8], [29]]);
  await sleep(1_000).then(() => job.run(0));
  assertEquals(await secondsLeft(scene, "schedule:"), [28]);
});

virtualTest("a long window's places are at most five minutes late, and five minutes apart", async (scene) => {
  const job = sleeper(scene, { rate: { limit: 2, per: 86_400_000 } });
  for (const _ of [1, 2]) await job.run(0);
  assertAbout(await delays(job, 2), [86_700_000, 86_850_000]);
});

virtualTest("with two windows, a job's place is in the later one", async (scene) => {
  const windows = [{ limit: 1, per: 800 }, { limit: 3, per: 80_000 }];
  for (const rate of [windows, windows.toReversed()]) {
    const job = sleeper(scene, { name: `${rate[0].per}`, rate });
    await job.run(0);
    assertAbout(await delays(job, 3), [905, 1_810, 90_005]);
  }
});

virtualTest("jobs come back over the second after a pause, or sooner after a short one", async (scene) => {
  const job = sleeper(scene);
  for (const [pause, spread] of [[100, 100], [60_000, 1_000]]) {
    await job.pause(pause);
    const given = await delays(job, 12);
    assertAbout(given, times(12, () => pause), spread);
    assert(Math.max(...given) - Math.min(...given) > spread / 3);
  }
});
