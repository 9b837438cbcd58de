// What the guards remember, and for how long.
import { assertEquals, assertRejects, assertThrows } from "@std/assert";
import { defineJob } from "../../mod.ts";
import { secondsLeft, virtualTest, waiting } from "../support/virtual.ts";
import { sleep, times } from "../support/wait.ts";
import { deferral, enqueued, verdict } from "./support.ts";

const name = "job";
const [DAY, WEEK] = [86_400, 604_800];
const instant = { roundTrip: 0 };
const fail = () => JSON.parse("");
const send = () => {};

virtualTest("an ending is remembered for remember, and a retry for a day past its time or longer", async (scene) => {
  const { locker } = scene.process(instant);
  for (const [remember, ofRetry] of [[5, DAY], [2 * DAY, 2 * DAY]]) {
    const job = defineJob(locker, {
      name: `${remember}`,
      remember: remember * 1_000,
      retry: { delays: [9_000] },
      run: fail,
    });
    const { envelope } = await deferral(job.run(undefined, { id: "x" }));
    assertEquals(await secondsLeft(scene, `:${remember}:x`), [9 + ofRetry, 9 + ofRetry]);
    await sleep(4_000);
    assertEquals((await deferral(job.run(undefined, { id: "x" }))).retryAfter, 5_000);
    await job.process(envelope);
    await sleep(2_000).then(() => job.process(envelope));
    assertEquals(await secondsLeft(scene, `:${remember}:x`), [remember - 2, remember - 2]);
  }
});

virtualTest("a plain job leaves nothing but its ending and its lock's record", async (scene) => {
  await defineJob(scene.process().locker, { name, locks: "other", run() {} }).run();
  const keys = await scene.store.command<string[]>("KEYS", "*#job1:*");
  assertEquals(keys.map((key) => key.split(":")[1]), ["progress"]);
});

virtualTest("an order outlives the latest job that it expects by orderTimeout and a week", async (scene) => {
  const options = { name, key: () => 1, ordered: true, orderTimeout: 7_000, retry: { delays: [500_000] }, run: fail };
  const job = defineJob(scene.process(instant).locker, options);
  const first = await enqueued(job, undefined);
  assertEquals(await secondsLeft(scene, "order:"), [7 + WEEK]);
  await job.process(first);
  await enqueued(job, undefined);
  assertEquals(
    [await secondsLeft(scene, "order:"), await secondsLeft(scene, "expected:")],
    times(2, () => [507 + WEEK]),
  );
});

virtualTest(
  "jobs that are enqueued in one millisecond keep their order, and one that was not has no place",
  async (scene) => {
    const ran: number[] = [];
    const job = defineJob(scene.process(instant).locker, {
      name,
      key: () => 1,
      ordered: true,
      run: (n: number) => ran.push(n),
    });
    const envelopes = await Array.fromAsync(times(6, (i) => i), (i) => enqueued(job, i));
    await job.run(-1);
    assertEquals(await secondsLeft(scene, "expected:"), []);
    for (const _ of envelopes) for (const envelope of envelopes.toReversed()) await job.process(envelope);
    assertEquals(ran, [-1, 0, 1, 2, 3, 4, 5]);
  },
);

virtualTest("a failed send leaves no place in the order, and a late copy of its enqueue makes none", async (scene) => {
  const { locker, link } = scene.process(instant);
  const job = defineJob(locker, { name, ordered: true, run() {} });
  link.strike({ repeats: [1_000] }, /enqueue/);
  await assertRejects(() => job.enqueue(undefined, fail), SyntaxError);
  await sleep(2_000);
  assertEquals(await verdict(job.process(await enqueued(job, undefined))), "done");
});

virtualTest(
  "a late copy of an enqueue that was refused takes no marker, and a resent one is no duplicate",
  async (scene) => {
    const { locker, link } = scene.process({ retries: 1 });
    const job = defineJob(locker, { name, unique: "until-start", run() {} });
    link.strike({ failure: "cut after" });
    const envelope = await enqueued(job, undefined);
    link.strike({ repeats: [1_000] });
    assertEquals(await job.enqueue(undefined, send), false);
    await job.process(envelope);
    await sleep(2_000);
    assertEquals(await job.enqueue(undefined, send), true);
  },
);

virtualTest("a marker is prolonged by its own job's deferral and start, and by no other's", async (scene) => {
  const job = defineJob(scene.process(instant).locker, {
    name,
    unique: "until-done",
    uniqueFor: 100_000,
    run: () => sleep(5_000),
  });
  const envelope = await enqueued(job, undefined);
  await sleep(20_000);
  await job.pause(30_000);
  await job.run();
  assertEquals(await secondsLeft(scene, "unique:"), [80]);
  const { retryAfter } = await deferral(job.process(envelope));
  assertEquals(await secondsLeft(scene, "unique:"), [Math.round(100 + retryAfter / 1_000)]);
  await sleep(50_000);
  await job.run();
  await waiting(job.process(envelope), 1);
  assertEquals(await secondsLeft(scene, "unique:"), [100]);
});

virtualTest("an ordered job that a guard has deferred is not taken for lost before it is due", async (scene) => {
  const job = defineJob(scene.process(instant).locker, {
    name,
    key: () => 1,
    ordered: true,
    orderTimeout: 1_000,
    run() {},
  });
  const [first, second] = [await enqueued(job, undefined), await enqueued(job, undefined)];
  await job.pause(60_000);
  await job.process(first);
  await job.unpause();
  for (const _ of [1, 2]) assertEquals(await sleep(20_000).then(() => verdict(job.process(second))), "order");
});

virtualTest(
  "with locks, an ordered job is deferred before it takes them, and still passes a lost one",
  async (scene) => {
    const { locker, link } = scene.process(instant);
    const job = defineJob(locker, { name, key: () => 1, ordered: true, orderTimeout: 1_000, locks: "other", run() {} });
    const [, second] = [await enqueued(job, undefined), await enqueued(job, undefined)];
    for (const _ of [1, 2]) {
      const before = link.requests;
      assertEquals([await verdict(job.process(second)), link.requests - before], ["order", 1]);
      await sleep(500);
    }
    assertEquals(await verdict(job.process(second)), "done");
  },
);

virtualTest("with locks, a long run is not taken for crashed by the ordered job behind it", async (scene) => {
  const options = {
    name,
    key: () => 1,
    ordered: true,
    orderTimeout: 1_000,
    locks: (ms: number) => `${ms}`,
    run: sleep,
  };
  const job = defineJob(scene.process(instant).locker, options);
  const [first, second] = [await enqueued(job, 9_000), await enqueued(job, 0)];
  await waiting(job.process(first), 10);
  for (const _ of [1, 2, 3]) assertEquals(await sleep(2_000).then(() => verdict(job.process(second))), "order");
});

virtualTest("a start that is resent spends one run and one place in its window", async (scene) => {
  const { locker, link } = scene.process({ retries: 1 });
  const job = defineJob(locker, { name, maxLostRuns: 1, rate: { limit: 2, per: 60_000 }, locks: "other", run() {} });
  link.strike({ failure: "cut after" }, / start /);
  assertEquals(await Array.fromAsync(times(3, String), () => verdict(job.run())), ["done", "done", "rate"]);
});

virtualTest(
  "only runs that are lost in a row count, and a job past the limit is failed through a pause",
  async (scene) => {
    const options = { name, ttl: 300, maxLostRuns: 2 };
    const job = defineJob(scene.process().locker, { ...options, run: (_, { pause }) => pause(0) });
    const envelope = await enqueued(job, undefined);
    const crash = async () => {
      const doomed = scene.process();
      const crashing = defineJob(doomed.locker, { ...options, run: () => doomed.machine.kill() ?? sleep(1) });
      await waiting(doomed.machine.run(() => crashing.process(envelope)), 1_000);
    };
    for (const _ of [1, 2]) assertEquals(await crash().then(() => verdict(job.process(envelope))), "paused");
    await crash().then(crash);
    await job.pause(60_000);
    assertEquals(await verdict(job.process(envelope)), "failed");
  },
);

virtualTest("a redelivery clears up after an ending that was killed halfway", async (scene) => {
  const { locker, link } = scene.process(instant);
  const job = defineJob(locker, { name, key: () => 1, ordered: true, unique: "until-done", run() {} });
  const envelope = await enqueued(job, undefined);
  await scene.store.command("SET", `edge-lock#job1:progress:${name}:${envelope.id}`, "done", "PX", 60_000);
  const before = link.requests;
  assertEquals([await verdict(job.process(envelope)), link.requests - before], ["duplicate", 1]);
  assertEquals(await verdict(job.process(await enqueued(job, undefined))), "done");
});

virtualTest("a pause that has already ended pauses nothing, and a resent one is not longer", async (scene) => {
  const { locker, link } = scene.process({ retries: 1 });
  const job = defineJob(locker, { name, run: (ms: number, { pause }) => ms && pause(ms) });
  await job.pause(new Date(0));
  await job.pause(0);
  assertEquals(await verdict(job.run(0)), "done");
  link.strike({ repeats: [3_000, 20_000] }, / for /);
  assertEquals((await deferral(job.run(5_000))).retryAfter, 5_000);
  await sleep(5_000);
  assertEquals([await verdict(job.run(0)), await sleep(16_000).then(() => verdict(job.run(0)))], ["done", "done"]);
});

virtualTest(
  "clearUnique gives one answer however it is killed or resent, and a late copy clears nothing",
  async (scene) => {
    const { locker, link } = scene.process({ retries: 1 });
    const job = defineJob(locker, { name, unique: "until-done", run() {} });
    for (const fate of [...times(6, (killAfter) => ({ killAfter })), { failure: "cut after" } as const]) {
      await enqueued(job, undefined);
      link.strike(fate);
      assertEquals([await job.clearUnique(), await job.clearUnique()], [true, false]);
    }
    link.strike({ repeats: [1_000, 100_000] });
    await job.clearUnique();
    await enqueued(job, undefined);
    await sleep(101_000);
    assertEquals(await job.enqueue(undefined, send), false);
  },
);

virtualTest("a job that detaches its lease is recorded, and leaves the key taken", async (scene) => {
  const { locker } = scene.process();
  const job = defineJob(locker, { name, key: () => 1, run: (_, { lease }) => lease.detach() });
  const envelope = await enqueued(job, undefined);
  const outcomes = await Array.fromAsync([envelope, envelope], (each) => verdict(job.process(each)));
  assertEquals([...outcomes, await verdict(job.run())], ["done", "duplicate", "busy"]);
  assertThrows(() => defineJob({} as never, { name, run() {} }), TypeError, "a Locker");
});
