import { assert, assertEquals, assertRejects } from "@std/assert";
import {
  consumeBatch,
  defineJob,
  type JobEnvelope,
  LockLostError,
  LockStoreError,
  runTick,
  type Tick,
} from "../../mod.ts";
import { virtualTest, waiting } from "../support/virtual.ts";
import { aborted, sleep, times, until } from "../support/wait.ts";
import { deferral, enqueued, gate, verdict } from "./support.ts";

const name = "job";
const send = () => {};

virtualTest("a key function that gives undefined is an error, before any request", async (scene) => {
  const { locker, link } = scene.process();
  type Args = { userId?: number };
  const keys = [(args: Args) => args.userId, ({ userId }: Args) => ({ userId }), ({ userId }: Args) => [userId]];
  for (const key of keys) {
    for (const options of [{ key }, { rate: { limit: 1, per: 1, key } }]) {
      const job = defineJob<Args>(locker, { name, unique: "until-done", run() {}, ...options });
      await assertRejects(() => job.enqueue({}, send), TypeError, "key");
      await assertRejects(() => job.run({}), TypeError, "key");
    }
  }
  assertEquals(link.requests, 0);
});

virtualTest(
  "a job that always outlasts its lease fails for good at its fifth lost run, and the hook hears",
  async (scene) => {
    for (const [maxLostRuns, expected] of [[undefined, 5], [2, 2]]) {
      const { locker, machine } = scene.process();
      let runs = 0;
      const job = defineJob(locker, {
        name,
        ttl: 300,
        maxLostRuns,
        unique: "until-done",
        key: () => expected,
        async run(_, { lease }) {
          runs++;
          machine.pause(400);
          await sleep(1);
          lease.throwIfLost();
        },
      });
      const [queue, failures] = [[await enqueued(job, undefined)] as JobEnvelope[], [] as unknown[]];
      const options = {
        jobs: [job],
        queue: { send: (next: JobEnvelope) => Promise.resolve(queue.push(next)) },
        onFailed: (e: unknown) => failures.push(e),
      };
      while (queue.length) {
        await machine.run(() => consumeBatch({ messages: [{ body: queue.shift(), ack() {}, retry() {} }] }, options));
      }
      assertEquals([runs, failures.map((error) => error instanceof LockLostError)], [expected, [true]]);
      assert(await job.enqueue(undefined, send));
    }
  },
);

virtualTest("so does one that always crashes, and the next in its order then runs", async (scene) => {
  const define = ({ locker } = scene.process()) =>
    defineJob(locker, { name, ordered: true, key: () => 1, ttl: 300, maxLostRuns: 2, run: sleep });
  const [poison, next] = [await enqueued(define(), 60_000), await enqueued(define(), 0)];
  for (const doomed of [scene.process(), scene.process()]) {
    await waiting(doomed.machine.run(() => define(doomed).process(poison)), 100);
    doomed.machine.kill();
    await sleep(400);
  }
  const outcomes = await Array.fromAsync([poison, poison, next], (envelope) => verdict(define().process(envelope)));
  assertEquals(outcomes, ["failed", "duplicate", "done"]);
});

virtualTest("a marker ends with its job through a 502, however the job ends", async (scene) => {
  const { locker, link } = scene.process();
  const job = defineJob(locker, { name, unique: "until-done", run: (fails: boolean) => fails && JSON.parse("") });
  const failing = await enqueued(job, true);
  link.strike({ failure: "502 before" }, /finish/);
  assertEquals([await verdict(job.process(failing)), await job.enqueue(true, send)], ["failed", true]);

  link.strike({ failure: "502 before" }, /withdraw/);
  await assertRejects(() => job.enqueue(false, () => JSON.parse("")), SyntaxError);
  const succeeding = await enqueued(job, false);
  link.strike({ failure: "502 before" }, /finish/);
  await job.process(succeeding).catch(() => sleep(100));
  assertEquals([await verdict(job.process(succeeding)), await job.enqueue(false, send)], ["duplicate", true]);
});

virtualTest("a marker lasts through a run, and a deferral, that are longer than uniqueFor", async (scene) => {
  const job = defineJob(scene.process().locker, {
    name,
    unique: "until-done",
    uniqueFor: 1_000,
    retry: { delays: [5_000] },
    run: () => sleep(5_000).then(() => JSON.parse("")),
  });
  const { result } = await waiting(deferral(job.process(await enqueued(job, undefined))), 4_500);
  assertEquals(await job.enqueue(undefined, send), false);
  await result.then(() => sleep(5_500));
  assertEquals(await job.enqueue(undefined, send), false);
});

virtualTest("no late copy of an earlier attempt's requests lets the next job pass its retry", async (scene) => {
  const { locker, link } = scene.process();
  const ran: number[] = [];
  const job = defineJob(locker, {
    name,
    ordered: true,
    orderTimeout: 1_000,
    key: () => 1,
    retry: { delays: [0, 600_000] },
    run: (n: number) => ran.push(n) && n === 1 && JSON.parse(""),
  });
  link.fate = () => ({ repeats: [500, 5_000, 100_000] });
  const [first, second] = [await enqueued(job, 1), await enqueued(job, 2)];
  await job.process(first);
  await job.process(first);
  link.fate = () => ({});
  for (const ms of [2_000, 5_000, 100_000, 2_000]) {
    await sleep(ms);
    assertEquals([await verdict(job.process(first)), await verdict(job.process(second))], ["retry", "order"]);
  }
  assertEquals(ran, [1, 1]);
});

virtualTest("a run of an earlier attempt that ends late changes nothing", async (scene) => {
  const [slow, quick] = [scene.process(), scene.process()];
  const define = ({ locker }: typeof slow, run: () => unknown) =>
    defineJob(locker, { name, ttl: 300, unique: "until-done", retry: { delays: [60_000] }, run });
  const job = define(quick, () => JSON.parse(""));
  const envelope = await enqueued(job, undefined);
  const late = await waiting(slow.machine.run(() => define(slow, () => sleep(100)).process(envelope)), 50);
  slow.machine.pause(2_000);
  await sleep(500);
  assertEquals([await verdict(job.process(envelope)), await verdict(late.result)], ["retry", "done"]);
  assertEquals([await verdict(job.process(envelope)), await job.enqueue(undefined, send)], ["retry", false]);
});

virtualTest("with one id, calls are the same job only if their arguments are", async (scene) => {
  const seen: string[] = [];
  const job = defineJob(scene.process().locker, {
    name,
    key: () => 1,
    retry: { delays: [0], args: (args: string) => `${args}'` },
    run: (args: string, { id }) => seen.push(`${id} ${args}`) && args === "c" && JSON.parse(""),
  });
  const verdicts = await Array.fromAsync("ababc", (args) => job.run(args, { id: "x" }));
  const retried = await job.process((await deferral(Promise.resolve(verdicts[4]))).envelope);
  assertEquals(await Promise.all([...verdicts, retried, job.run("c", { id: "x" })].map(verdict)), [
    ...["done", "done", "duplicate", "duplicate", "retry", "done", "duplicate"],
  ]);
  assertEquals(seen, ["x a", "x b", "x c", "x c'"]);
});

virtualTest("a tick that failed runs again when the platform retries it, until it succeeds", async (scene) => {
  for (const retry of [undefined, { delays: [60_000] }]) {
    const job = defineJob(scene.process().locker, {
      name: `${Boolean(retry)}`,
      retry,
      run: (_: Tick, { attempt }) => attempt < 3 ? JSON.parse("") : attempt,
    });
    const fire = () => verdict(runTick(job, { scheduledTime: 0 })).catch(({ name }) => name);
    assertEquals(await Array.fromAsync(times(4, String), fire), ["SyntaxError", "SyntaxError", "done", "duplicate"]);
  }
});

virtualTest("a job that releases its own lease is still recorded", async (scene) => {
  const job = defineJob(scene.process().locker, { name, run: (_, { lease }) => lease.release() });
  const envelope = await enqueued(job, undefined);
  assertEquals([await verdict(job.process(envelope)), await verdict(job.process(envelope))], ["done", "duplicate"]);
});

virtualTest("a job whose runs all crashed is reported as failed, even if that reply is lost", async (scene) => {
  const options = { name, ttl: 300, maxLostRuns: 1, run: () => sleep(60_000) };
  const [doomed, next] = [scene.process(), scene.process({ retries: 2 })];
  const job = defineJob(next.locker, options);
  const envelope = await enqueued(job, undefined);
  await waiting(doomed.machine.run(() => defineJob(doomed.locker, options).process(envelope)), 100);
  doomed.machine.kill();
  await sleep(1_000);
  next.link.strike({ failure: "cut after" });
  assertEquals([await verdict(job.process(envelope)), await verdict(job.process(envelope))], ["failed", "duplicate"]);
});

virtualTest("the retry of a failed tick that a guard defers is a failure too, until it has run", async (scene) => {
  for (const guard of [{ cooldown: 30_000 }, { rate: { limit: 1, per: 30_000 } }]) {
    let runs = 0;
    const run = (_: Tick) => runs++ ? "ran" : JSON.parse("");
    const job = defineJob(scene.process().locker, { name: Object.keys(guard)[0], run, ...guard });
    await assertRejects(() => runTick(job, { scheduledTime: 1 }), SyntaxError);
    await assertRejects(() => runTick(job, { scheduledTime: 1 }), Error, "has to wait");
    await sleep(31_000);
    assertEquals(await runTick(job, { scheduledTime: 1 }), { status: "done", value: "ran" });
  }
});

virtualTest("a run that loses its lease is deferred, not failed, unless it ran into maxHold", async (scene) => {
  const { locker } = scene.process();
  for (const [maxHold, expected] of [[undefined, "busy"], [300, "failed"]] as const) {
    const job = defineJob(locker, {
      name,
      ttl: 400,
      maxHold,
      async run(_, { lease }) {
        if (!maxHold) await locker.forceRelease(lease.key);
        throw await aborted(lease.signal);
      },
    });
    assertEquals(await verdict(job.run()), expected);
  }
});

virtualTest("a final failure is reported even if recording it is not confirmed", async (scene) => {
  const { locker, link } = scene.process();
  link.fate = ({ text }) => text.includes("finish") ? { failure: "502 before" } : {};
  assertEquals(await verdict(defineJob(locker, { name, run: () => JSON.parse("") }).run()), "failed");
});

virtualTest("the copy of a running job comes back soon, not in the next rate window", async (scene) => {
  const { locker } = scene.process();
  const work = gate();
  const job = defineJob(locker, { name, rate: { limit: 1, per: 7 * 86_400_000 }, run: work.run });
  const envelope = await enqueued(job, undefined);
  const first = job.process(envelope);
  await until(() => work.running);
  assertEquals(await verdict(job.process(envelope)), "busy");
  work.open();
  await first;
});

virtualTest(
  "a late copy of a request restores no marker, winds back no attempt, and undoes no unpause",
  async (scene) => {
    const { locker, link } = scene.process();
    const attempts: number[] = [];
    const job = defineJob(locker, {
      name,
      unique: "until-start",
      retry: { delays: [0, 0] },
      run: (_, { attempt }) => attempts.push(attempt) < 3 && JSON.parse(""),
    });
    for (const step of [/ for /, /enqueue/, /defer/]) link.strike({ repeats: [300] }, step);
    await job.pause(60_000);
    await job.unpause();
    const envelope = await enqueued(job, undefined);
    await job.process(envelope);
    await job.process(envelope);
    await sleep(450);
    assert(await job.enqueue(undefined, () => {}));
    assertEquals([await verdict(job.process(envelope)), attempts], ["done", [1, 2, 3]]);
  },
);

virtualTest("an ordered job that ran long and then vanished still has orderTimeout to come back", async (scene) => {
  const { locker, link } = scene.process();
  const job = defineJob(locker, {
    name,
    ordered: true,
    orderTimeout: 400,
    retry: { delays: [0] },
    run: () => sleep(500).then(() => JSON.parse("")),
  });
  const [first, second] = [await enqueued(job, undefined), await enqueued(job, undefined)];
  link.strike({ failure: "502 before" }, /defer/);
  await assertRejects(() => job.process(first), LockStoreError);
  assertEquals(await verdict(job.process(second)), "order");
});

virtualTest("lost messages in a row cost one orderTimeout together", async (scene) => {
  const { locker } = scene.process();
  const job = defineJob(locker, { name, ordered: true, orderTimeout: 300, run() {} });
  const last = (await Array.fromAsync(times(6, String), () => enqueued(job, undefined)))[5];
  await sleep(20);
  assertEquals(await verdict(job.process(last)), "order");
  await sleep(350);
  assertEquals(await verdict(job.process(last)), "done");
});
