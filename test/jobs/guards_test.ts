import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { defineJob, type JobOptions, LockLostError, LockStoreError } from "../../mod.ts";
import { virtualTest } from "../support/virtual.ts";
import { aborted, sleep, times, until } from "../support/wait.ts";
import { test } from "../support/world.ts";
import { deferral, enqueued, gate, verdict } from "./support.ts";

const name = "job";
const run = (_args: unknown) => {};
const send = () => {};

virtualTest("the default key is canonical, and hashed when long", async (scene) => {
  const { locker } = scene.process({ roundTrip: 0 });
  const job = defineJob(locker, { name, run });
  const keyOf = async (args: unknown) => (await enqueued(job, args)).key;
  assertEquals(await keyOf({ a: 1, b: { c: 2, d: 3 }, e: undefined }), await keyOf({ b: { d: 3, c: 2 }, a: 1 }));
  const long = "x".repeat(5_000);
  const keys = await Promise.all([["a-b"], ["a", "b"], ["a,b"], 1, "1", null, undefined, long, `${long}y`].map(keyOf));
  assertEquals([new Set(keys).size, keys.every((key) => key.length < 100)], [9, true]);
});

virtualTest(
  "concurrency is per key, under a renewed lease, and one envelope never runs twice at once",
  async (scene) => {
    const { locker } = scene.process({ roundTrip: 0 });
    const work = gate();
    const job = defineJob(locker, { name, concurrency: 2, ttl: 500, run: (_key: string) => work.run() });
    const envelope = await enqueued(job, "a");
    const running = [job.process(envelope)];
    await until(() => work.running === 1);
    assertEquals(await verdict(job.process(envelope)), "busy");
    running.push(job.run("a"), job.run("b"));
    await until(() => work.running === 3);
    await sleep(700);
    assertEquals(await verdict(job.run("a")), "busy");
    work.open();
    assertEquals(await Promise.all(running.map(verdict)), ["done", "done", "done"]);
  },
);

virtualTest("locks are ordinary keys, shared with other jobs, and losing one aborts the run", async (scene) => {
  const { locker } = scene.process({ roundTrip: 0 });
  const job = defineJob(locker, {
    name,
    ttl: 400,
    locks: (table: string) => [`table:${table}`],
    run: (_, { lease }) =>
      locker.forceRelease("table:t").then(() => aborted(lease.signal)).then(() => lease.throwIfLost()),
  });
  assertEquals(await locker.withLock("table:t", () => verdict(job.run("t"))), "busy");
  assert((await deferral(job.run("t"))).error instanceof LockLostError);
});

virtualTest("a cooldown follows a run, and not a deferral", async (scene) => {
  const { locker } = scene.process({ roundTrip: 0 });
  const job = defineJob(locker, { name, run, cooldown: 30_000 });
  await job.pause(60_000);
  assertEquals(await verdict(job.run(1)), "paused");
  await job.unpause();
  const envelope = await enqueued(job, 1);
  assertEquals([await verdict(job.process(envelope)), await verdict(job.process(envelope))], ["done", "duplicate"]);
  const { reason, retryAfter } = await deferral(job.run(1));
  assert(reason === "busy" && retryAfter > 25_000);
});

virtualTest("a lost message blocks its key for orderTimeout, and still runs if it comes", async (scene) => {
  const { locker } = scene.process({ roundTrip: 0 });
  const job = defineJob(locker, { name, run, ordered: true, orderTimeout: 400 });
  const [lost, next] = [await enqueued(job, 1), await enqueued(job, 1)];
  assertEquals(await verdict(job.process(next)), "order");
  await until(async () => await verdict(job.process(next)) === "done");
  assertEquals(await verdict(job.process(lost)), "done");
});

virtualTest("an ordered job that is waiting for its retry is not taken for lost", async (scene) => {
  const { locker } = scene.process({ roundTrip: 0 });
  const job = defineJob(locker, {
    name,
    ordered: true,
    orderTimeout: 100,
    retry: { delays: [60_000] },
    run: () => JSON.parse(""),
  });
  const [first, second] = [await enqueued(job, undefined), await enqueued(job, undefined)];
  await job.process(first);
  await sleep(200);
  const { reason, retryAfter } = await deferral(job.process(second));
  assert(reason === "order" && retryAfter > 55_000);
});

virtualTest(
  "a failed send takes its marker back; markers expire and can be cleared; the job still runs",
  async (scene) => {
    const { locker } = scene.process({ roundTrip: 0 });
    const job = defineJob(locker, { name, run, unique: "until-done", uniqueFor: 400 });
    await assertRejects(() => job.enqueue(1, () => Promise.reject(new EvalError())), EvalError);
    const envelope = await enqueued(job, 1);
    await until(() => job.enqueue(1, send));
    assertEquals([await job.clearUnique(1), await job.clearUnique(1)], [true, false]);
    assertEquals(await verdict(job.process(envelope)), "done");
    scene.network.isDown = true;
    await assertRejects(() => job.enqueue(1, send), LockStoreError);
    await assertRejects(() => job.process(envelope), LockStoreError);
  },
);

virtualTest("a job deferred by its rate runs in the next window", async (scene) => {
  const { locker } = scene.process({ roundTrip: 0 });
  const job = defineJob(locker, { name, run, rate: { limit: 1, per: 500 } });
  await job.run(1);
  const { envelope, retryAfter } = await deferral(job.run(2));
  await sleep(retryAfter);
  assertEquals([await verdict(job.process(envelope)), envelope.attempt], ["done", 1]);
});

virtualTest("exponential back-off has jitter, a ceiling and a limit", async (scene) => {
  const { locker } = scene.process({ roundTrip: 0 });
  const job = defineJob(locker, {
    name,
    retry: { retries: 4, backoff: 10_000, maxDelay: 50_000 },
    run: () => JSON.parse(""),
  });
  let envelope = await enqueued(job, undefined), jittered = false;
  for (const most of [10_000, 20_000, 40_000, 50_000]) {
    const next = await deferral(job.process(envelope));
    assert(next.retryAfter >= most / 2 && next.retryAfter <= most);
    [envelope, jittered] = [next.envelope, jittered || next.retryAfter < most];
  }
  assertEquals([await verdict(job.process(envelope)), jittered], ["failed", true]);
});

virtualTest("a pause by hand ends by itself, and a shorter one does not cut it", async (scene) => {
  const { locker } = scene.process({ roundTrip: 0 });
  const job = defineJob(locker, { name, run });
  await job.pause(600);
  await job.pause(1);
  await sleep(20);
  assertEquals(await verdict(job.run(1)), "paused");
  await until(async () => await verdict(job.run(1)) === "done");
  await assertRejects(() => job.pause("soon"), TypeError, "Retry-After");
});

test("arguments that JSON cannot carry, and bad options, are refused before any request", async ({ locker, proxy }) => {
  const job = defineJob(locker, { name, run, unique: "until-done", key: () => 1 });
  const circular: unknown[] = [];
  circular.push(circular);
  for (const bad of [NaN, 1n, new Date(), new Map(), () => {}, Symbol(), [undefined], circular]) {
    await assertRejects(() => job.enqueue({ bad }, send), TypeError, "args.bad");
  }
  const define = (options: Partial<JobOptions<unknown, void>>) => () => defineJob(locker, { name, run, ...options });
  assertThrows(define({ ordered: true, concurrency: 2 }), RangeError, "ordered");
  assertThrows(define({ rate: { limit: 0, per: 1 } }), RangeError, "limit");
  assertThrows(define({ retry: { delays: [1], retries: 2 } }), TypeError, "retry");
  assertThrows(define({ retry: { delays: [1, -1] } }), RangeError, "delays");
  await assertRejects(() => job.process({ v: 2 }), TypeError, "envelope.v");
  await assertRejects(
    async () => job.process(await enqueued(define({ name: "other" })(), 1)),
    TypeError,
    "envelope.job",
  );
  assertEquals(proxy.traffic.requests, 0);
});

test("a job without guards sends nothing to enqueue, and a finished envelope is a duplicate", async (world) => {
  const job = defineJob(world.locker, { name, run: (n: number, { attempt }) => n + attempt });
  const envelope = await enqueued(job, 1);
  assertEquals(world.proxy.traffic.requests, 0);
  // The database has yet to get the scripts.
  await job.run(0);
  const { requests } = await world.cost(async () => {
    assertEquals(await job.process(envelope), { status: "done", value: 2 });
  });
  assertEquals(requests, 2);
  assertEquals(await job.process(envelope), { status: "duplicate" });
});

test("ordered jobs run in the order enqueued, through retries, without holding up other keys", async ({ locker }) => {
  const ran: string[] = [];
  const job = defineJob(locker, {
    name,
    ordered: true,
    key: (args: string) => args[0],
    retry: { delays: [0] },
    run: (args, { attempt }) => args === "a1" && attempt === 1 ? JSON.parse("") : ran.push(args),
  });
  await assertRejects(() => job.enqueue("a0", () => JSON.parse("")), SyntaxError);
  const [a1, a2, a3, b1] = await Array.fromAsync(["a1", "a2", "a3", "b1"], (args) => enqueued(job, args));
  const verdicts = await Array.fromAsync([a3, b1, a1, a2, a1, a3, a2, a3], (next) => verdict(job.process(next)));
  assertEquals(verdicts, ["order", "done", "retry", "order", "done", "order", "done", "done"]);
  assertEquals(ran, ["b1", "a1", "a2", "a3"]);
});

test("until-start frees the key when the job starts, and until-done lasts through retries", async ({ locker, proxy }) => {
  for (const unique of ["until-start", "until-done"] as const) {
    const during: boolean[] = [];
    const job = defineJob<number>(locker, {
      name: unique,
      unique,
      retry: { delays: [0] },
      async run(_, { attempt }): Promise<number> {
        if (attempt === 2) return during.push(await job.enqueue(1, send));
        throw new Error("once");
      },
    });
    proxy.inject("lost-reply", { times: 1 });
    const envelope = await enqueued(job, 1);
    assertEquals([await job.enqueue(1, send), await job.enqueue(2, send)], [false, true]);
    await job.process((await deferral(job.process(envelope))).envelope);
    // The job that was enqueued during the run keeps its own marker.
    assertEquals([...during, await job.enqueue(1, send)], unique === "until-start" ? [true, false] : [false, true]);
  }
});

test("rate windows are spent all or none, per job or per key, and a deferral spends nothing", async ({ locker, proxy }) => {
  const rate = [{ limit: 2, per: 86_400_000, key: (user: string) => user }, { limit: 5, per: 60_000 }];
  const job = defineJob(locker, { name, rate, run: (_user: string) => {} });
  const stop = proxy.inject("twice", { ms: 0, when: ({ commands }) => commands[0].includes("start") });
  const verdicts = await Array.fromAsync("aaaaabbcd", (user) => verdict(job.run(user)));
  stop();
  assertEquals(verdicts, ["done", "done", "rate", "rate", "rate", "done", "done", "done", "rate"]);
  assert((await deferral(job.run("a"))).retryAfter > 86_000_000);
  const delays = await Promise.all(times(20, async (i) => (await deferral(job.run(`u${i}`))).retryAfter));
  // Each later window is given as many as it has room for, and "d" has a place in the first.
  const windows = Map.groupBy(delays, (delay) => Math.floor(delay / 66_000));
  assertEquals([[...windows.keys()], [...windows.values()].map(({ length }) => length)], [[1, 2, 3, 4, 5], [
    4,
    5,
    5,
    5,
    1,
  ]]);
});

test("retries follow their delays, on and args, and only failures count", async ({ locker }) => {
  const seen: number[][] = [];
  const job = defineJob(locker, {
    name,
    retry: { delays: [0, 60_000], on: (error) => error instanceof EvalError, args: (size: number) => size / 2 },
    run(size: number, { attempt }) {
      seen.push([size, attempt]);
      throw size ? new EvalError() : new TypeError();
    },
  });
  const first = await deferral(job.run(8));
  const busy = await locker.withLock("job:job:8", () => deferral(job.process(first.envelope)));
  const second = await deferral(job.process(busy.envelope));
  assertEquals([first.retryAfter, busy.reason, second.retryAfter], [0, "busy", 60_000]);
  // A redelivery of the first body does not start a second chain of retries.
  const stale = await deferral(job.process({ ...first.envelope, attempt: 1, args: 8 }));
  assertEquals([stale.envelope, stale.retryAfter > 55_000], [second.envelope, true]);
  assertEquals([await verdict(job.process(second.envelope)), await verdict(job.run(0))], ["failed", "failed"]);
  assertEquals([seen, await verdict(job.process(first.envelope))], [[[8, 1], [4, 2], [2, 3], [0, 1]], "duplicate"]);
});

test("a run pauses its group from a Retry-After in either form, without counting a failure", async ({ locker }) => {
  const caller = defineJob(locker, {
    name,
    pauseGroup: "api",
    run: (header: string | null, { pause }) => pause(header),
  });
  const [sibling, stranger] = ["api", undefined].map((pauseGroup) =>
    defineJob(locker, { name: `${pauseGroup}`, pauseGroup, run })
  );
  for (
    const [header, seconds] of [["120", 120], [new Date(Date.now() + 300_000).toUTCString(), 300], [null, 60], [
      "-1",
      60,
    ]] as const
  ) {
    const { reason, retryAfter, envelope } = await deferral(caller.run(header));
    assertEquals([reason, Math.round(retryAfter / 10_000) * 10, envelope.attempt], ["paused", seconds, 1]);
    assertEquals([await verdict(sibling.run(1)), await verdict(stranger.run(1))], ["paused", "done"]);
    await sibling.unpause();
  }
});
