import { assert, assertEquals, assertRejects } from "@std/assert";
import { defineJob } from "../../mod.ts";
import { hasHistory, released } from "../support/released.ts";
import { virtualTest, waiting } from "../support/virtual.ts";
import { sleep, times, until } from "../support/wait.ts";
import { test } from "../support/world.ts";
import { enqueued, gate, verdict } from "./support.ts";

const instant = { roundTrip: 0 };
const run = (_: unknown) => {};
const send = () => {};
const uniqueJob = { name: "job", unique: "until-done", run } as const;
const releases = hasHistory ? ["1a1e63a", "574e9ff"] as const : [];

virtualTest("inspect gives the pause, the marker, the runs and each window of these arguments", async (scene) => {
  const work = gate();
  const job = defineJob(scene.process(instant).locker, {
    name: "job",
    pauseGroup: "api",
    concurrency: 3,
    cooldown: 5_000,
    unique: "until-done",
    uniqueFor: 50_000,
    rate: [{ limit: 9, per: 60_000 }, { limit: 2, per: 10_000, key: (user: string) => user }],
    run: work.run,
  });
  const unused = [{ limit: 9, used: 0, resetsIn: 0 }, { limit: 2, used: 0, resetsIn: 0 }];
  assertEquals(await job.inspect("ann"), { paused: 0, unique: 0, running: 0, rate: unused });
  assertEquals(await scene.store.command("KEYS", "*"), []);

  const { result } = await waiting(Promise.all([job.process(await enqueued(job, "ann")), job.run("ann")]), 1_000);
  await job.pause(7_000);
  const shared = { limit: 9, used: 2, resetsIn: 59_000 };
  const full = { limit: 2, used: 2, resetsIn: 9_000 };
  assertEquals(await job.inspect("ann"), { paused: 7_000, unique: 49_000, running: 2, rate: [shared, full] });
  assertEquals(await job.inspect("bob"), { paused: 7_000, unique: 0, running: 0, rate: [shared, unused[1]] });
  work.open();
  await result;
  assertEquals(await job.inspect("ann"), { paused: 7_000, unique: 0, running: 0, rate: [shared, full] });
});

virtualTest("inspect says which job of an order is next", async (scene) => {
  const job = defineJob(scene.process().locker, { name: "job", ordered: true, key: () => 1, run });
  const [first, second] = [await enqueued(job, 1), await enqueued(job, 2)];
  for (const envelope of [first, second]) {
    assertEquals((await job.inspect(3)).next, envelope.id);
    await job.process(envelope);
  }
  assertEquals((await job.inspect(3)).next, null);
});

virtualTest("inspect refuses bad arguments before any request", async (scene) => {
  const { locker, link } = scene.process();
  const job = defineJob(locker, { name: "job", key: () => 1, rate: { limit: 1, per: 1, key: () => undefined }, run });
  await assertRejects(() => job.inspect(new Date()), TypeError, "args is Date");
  await assertRejects(() => job.inspect(1), TypeError, "rate.key gave undefined");
  assertEquals(link.requests, 0);
});

virtualTest("a late copy of clearAllUnique spares a later marker, wherever the first was killed", async (scene) => {
  const { locker, link } = scene.process();
  const job = defineJob(locker, uniqueJob);
  for (const killAfter of [undefined, ...times(6, (i) => i)]) {
    await Promise.all([1, 2].map((n) => job.enqueue(n, send)));
    link.strike({ killAfter, repeats: [500, 7_000, 70_000] }, /request1/);
    assertEquals(await job.clearAllUnique(), 2);
    assert(await job.enqueue(1, send));
    await sleep(71_000);
    assert(await job.clearUnique(1));
  }
});

virtualTest("a clearAllUnique that arrives after its caller gave up spares a later marker", async (scene) => {
  const { locker, link } = scene.process();
  const job = defineJob(locker, uniqueJob);
  const envelope = await enqueued(job, 1);
  link.strike({ outbound: 7_000 }, /request1/);
  await assertRejects(() => job.clearAllUnique(), Error, "timeout");
  await job.process(envelope);
  await enqueued(job, 1);
  await sleep(5_000);
  assertEquals(await job.enqueue(1, send), false);
});

virtualTest("clearAllUnique gives the right count when a reply is lost", async (scene) => {
  const { locker, link } = scene.process({ retries: 2 });
  const job = defineJob(locker, uniqueJob);
  await job.enqueue(1, send);
  link.strike({ failure: "cut after" }, /request1/);
  assertEquals([await job.clearAllUnique(), await job.clearAllUnique()], [1, 0]);
});

for (const commit of releases) {
  const old = await released(commit);
  virtualTest(`this release and ${commit} count in one rate window, and obey each other's pauses`, async (scene) => {
    const options = { name: "job", rate: { limit: 4, per: 60_000 }, run };
    const jobs = [
      defineJob(scene.process().locker, options),
      old.defineJob(scene.process({ library: old }).locker, options),
    ];
    const verdicts = await Array.fromAsync(times(6, (i) => i), (i) => verdict(jobs[i % 2].run(i)));
    assertEquals(verdicts, ["done", "done", "done", "done", "rate", "rate"]);
    assertEquals((await jobs[0].inspect(0)).rate[0].used, 4);
    await sleep(120_000);
    for (const i of times(4, (i) => i)) await jobs[0].run(i);
    assertEquals(await verdict(jobs[1].run(9)), "rate");
    const stored = ["rate", "limit"].map((role) => scene.store.command("GET", `edge-lock#job1:${role}:job:60000:`));
    assertEquals(await Promise.all(stored), ["4", "4"]);
    for (const [pauser, other] of [jobs, jobs.toReversed()]) {
      await pauser.pause(9_000);
      assertEquals(await verdict(other.run(7)), "paused");
      await other.unpause();
      assertEquals((await jobs[0].inspect(0)).paused, 0);
    }
  });
}

test("clearAllUnique removes one job's markers and no other's, whatever their names", async (world) => {
  const names = ["a", "ab", "a:b", "a%3Ab", "a#", "a*", "*", "?", "[a]", "a\\", "é\n", '"'];
  const jobs = [world.locker, world.lockerWith({ prefix: "edge-loc?" })]
    .flatMap((locker) => names.map((name) => defineJob(locker, { ...uniqueJob, name })));
  const allArgs = [undefined, "b:*", "x".repeat(300)];
  await Promise.all(jobs.flatMap((job) => allArgs.map((args) => enqueued(job, args))));
  for (const job of jobs) assertEquals(await job.clearAllUnique(), 3, job.name);
  assertEquals(await world.proxy.command("KEYS", "*unique*"), []);
});

test("clearAllUnique gives each script at most 100 of 1,200 markers, and leaves the rest of the job", async (world) => {
  const job = defineJob(world.locker, uniqueJob);
  await Promise.all(times(1_200, (i) => world.proxy.command("SET", `edge-lock#job1:unique:job:${i}`, i, "EX", 60)));
  await job.pause(60_000);
  let mostKeys = 0;
  world.proxy.inject("delay", {
    when({ commands }) {
      for (const [name, , count] of commands) if (/^EVAL/.test(name)) mostKeys = Math.max(mostKeys, Number(count));
      return false;
    },
  });
  assertEquals([await job.clearAllUnique(), mostKeys], [1_200, 101]);
  assert((await job.inspect(1)).paused > 0);
});

test("each lease of a job has its name and id as the label, and its meta as before", async ({ locker }) => {
  const work = gate();
  const running = defineJob(locker, { name: "sync", concurrency: 2, locks: "db", run: work.run })
    .run(undefined, { id: "7" });
  await until(() => work.running);
  const holders = (await Array.fromAsync(locker.list())).flatMap(({ holders }) => holders);
  assertEquals(
    holders.map(({ label, meta }) => [label, meta]),
    times(3, () => ["job sync 7", { job: "sync", id: "7" }]),
  );
  work.open();
  await running;
});
