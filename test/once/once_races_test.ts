import { assert, assertEquals, assertRejects } from "@std/assert";
import { LockBusyError, Locker, LockStoreError } from "../../mod.ts";
import { virtualTest, waiting } from "../support/virtual.ts";
import { sleep, times } from "../support/wait.ts";

function counter(ms: number) {
  const state = { runs: 0, compute: () => ((run) => sleep(ms).then(() => run))(++state.runs) };
  return state;
}

virtualTest(
  "those who waited get that computation's value, however short keep is, and however they wait",
  async (scene) => {
    for (const [push, padding] of [[true, 0], [true, 20_000], [false, 0]] as const) {
      const work = counter(1_500);
      const compute = async () => [await work.compute(), "x".repeat(padding)];
      const call = () =>
        scene.process({ roundTrip: 300, push }).locker.once(`k${push}${padding}`, compute, { keep: 1 });
      assertEquals((await Promise.all(times(8, call))).map(([run]) => run), times(8, () => 1));
      assertEquals((await call())[0], 2);
    }
  },
);

virtualTest("when the first computation throws, one other runs, and all get its value at once", async (scene) => {
  let runs = 0;
  const compute = () => ((run) => sleep(1_000).then(() => run === 1 ? JSON.parse("") : run))(++runs);
  const results = await Promise.allSettled(times(30, () => {
    const { locker, link } = scene.process();
    link.fate = () => ({ lag: 50 });
    return Promise.all([locker.once("k", compute), locker.once("k", compute)]);
  }));
  assertEquals([results.filter(({ status }) => status === "rejected").length, runs, scene.now < 2_250], [1, 2, true]);
});

virtualTest("a replica that lags causes no second computation", async (scene) => {
  const [work, { locker, link }] = [counter(10), scene.process()];
  await scene.process().locker.once("k", work.compute);
  link.fate = () => ({ lag: 5_000 });
  assertEquals([await locker.once("k", work.compute), link.requests], [1, 2]);
});

virtualTest("if the process that computes crashes, another takes over within ttl", async (scene) => {
  const [doomed, work] = [scene.process(), counter(100)];
  doomed.machine.run(() => doomed.locker.once("k", () => sleep(60_000), { ttl: 3_000 }).catch(() => {}));
  await sleep(100);
  doomed.machine.kill();
  assertEquals(await Promise.all(times(3, () => scene.process().locker.once("k", work.compute))), [1, 1, 1]);
  assert(scene.now < 3_300);
});

for (const workers of [false, true]) {
  const on = workers ? "on Workers" : "in one process";

  virtualTest(`${on}, callers share one wait, and each keeps its own deadline and signal`, async (scene) => {
    const [work, { redis, link }] = [counter(1_000), scene.process()];
    await waiting(scene.process().locker.once("k", work.compute), 100);
    const call = (options = {}) => new Locker({ redis }).once("k", work.compute, options);
    const controller = new AbortController();
    const [leader, brief, none] = [call({ signal: controller.signal }), call({ wait: 200 }), call({ wait: 0 })];
    const { result } = await waiting(Promise.all(times(200, () => call())), 0);
    await assertRejects(() => none, LockBusyError);
    await assertRejects(() => brief, LockBusyError);
    await assertRejects(() => call({ maxWaiters: 5 }), LockBusyError);
    controller.abort(new EvalError());
    await assertRejects(() => leader, EvalError);
    assertEquals([new Set(await result), scene.now < 1_120, link.requests <= 9], [new Set([1]), true, true]);
  }, { workers });
}

virtualTest("on Workers, a request that is ended while others follow it delays them by 2 s", async (scene) => {
  const [work, { locker }, request] = [counter(4_000), scene.process(), scene.machine()];
  await waiting(scene.process().locker.once("k", work.compute), 100);
  request.run(() => locker.once("k", work.compute).catch(() => {}));
  const { result } = await waiting(sleep(100).then(() => locker.once("k", work.compute)), 200);
  request.kill();
  assertEquals([await result, scene.now < 4_150], [1, true]);
}, { workers: true });

virtualTest("an outage fails the callers of one process together, and a computed value outlives one", async (scene) => {
  const { locker, link } = scene.process();
  link.strike({ failure: "502 before" });
  await Promise.all(times(20, () => assertRejects(() => locker.once("k", () => 0), LockStoreError)));
  assertEquals(link.requests, 1);
  assertEquals(await locker.once("k", () => (link.strike({ failure: "502 before" }), 1)), 1);
  await sleep(200);
  assertEquals(await locker.once("k", () => 2), 1);
});

virtualTest("keep may come from the value, and one that has already run out caches nothing", async (scene) => {
  const { locker } = scene.process();
  const call = (life: number) => locker.once("k", () => ({ life }), { keep: ({ life }) => life });
  assertEquals(
    [await call(-5), await call(500), await call(9), await sleep(500).then(() => call(9))].map(({ life }) => life),
    [-5, 500, 500, 9],
  );
  await assertRejects(() => locker.once("j", () => 1, { keep: () => NaN }), TypeError, "keep");
  assertEquals(await locker.once("j", () => 2, { wait: 0 }), 2);
});

virtualTest(
  "a stale value is given at once while one caller refreshes it, and only to those who allow it",
  async (scene) => {
    const [seen, kept] = [[] as unknown[], [] as Promise<unknown>[]];
    const options = { keep: 1_000, stale: 5_000, waitUntil: (work: Promise<unknown>) => void kept.push(work) };
    const call = (terms = options) =>
      scene.process().locker.once<number>(
        "k",
        (_, previous) => (seen.push(previous), sleep(500).then(() => seen.length)),
        terms,
      );
    await call();
    await sleep(1_100);
    assertEquals(
      await scene.timed(async () =>
        assertEquals(
          await Promise.all(times(5, () => call())),
          times(5, () => 1),
        )
      ),
      40,
    );
    assertEquals(await call({ ...options, stale: 0 }), 2);
    await Promise.all(kept);
    await sleep(6_100);
    assertEquals([await call(), seen], [3, [undefined, 1, undefined]]);
  },
);

virtualTest(
  "a refresh that throws is an event, the old value stays, and the next try is not at once",
  async (scene) => {
    const { locker, events } = scene.process();
    let runs = 0;
    const call = () => locker.once("k", () => ++runs === 2 ? JSON.parse("") : runs, { keep: 100, stale: 20_000 });
    await call();
    for (let i = 0; i < 10; i++) assertEquals(await sleep(150).then(call), 1);
    assertEquals([runs, events.filter((e) => e.type === "error" && e.error instanceof SyntaxError).length], [2, 1]);
    await sleep(500);
    assertEquals([await call(), await sleep(50).then(call)], [1, 3]);
  },
);

virtualTest(
  "accept treats a fresh or stale value as missing, with one computation, and holds up nobody else",
  async (scene) => {
    for (const [key, idle] of [["fresh", 0], ["stale", 6_000]] as const) {
      const [work, { locker }] = [counter(500), scene.process()];
      const terms = { keep: 5_000, stale: 60_000 };
      await locker.once(key, work.compute, terms);
      await sleep(idle);
      const previous: unknown[] = [];
      const refuse = (via: Locker) =>
        via.once<number>(key, (_, old) => (previous.push(old), work.compute()), { ...terms, accept: () => false });
      const { result } = await waiting(Promise.all([locker, locker, scene.process().locker].map(refuse)), 200);
      if (key === "fresh") assertEquals(await locker.once(key, work.compute, terms), 1);
      assertEquals([await result, previous], [[2, 2, 2], [1]]);
    }
  },
);

virtualTest("accept is not asked about a value that a caller polled for", async (scene) => {
  const work = counter(1_000);
  const call = () => scene.process({ push: false }).locker.once("k", work.compute, { accept: () => false });
  assertEquals([await Promise.all(times(3, call)), work.runs], [[1, 1, 1], 1]);
});

virtualTest("an accept that throws fails its own caller, and leaves the key free", async (scene) => {
  const { locker } = scene.process();
  await locker.once("k", () => 1, { keep: 1, stale: 9_000 });
  await assertRejects(() => locker.once("k", () => 2, { stale: 9_000, accept: () => JSON.parse("") }), SyntaxError);
  assertEquals(await locker.once("k", () => 3, { wait: 0 }), 3);
});

virtualTest("holdUntil in a computation keeps the lease, and does not put off the value", async (scene) => {
  const { locker } = scene.process();
  assertEquals(await locker.once("k", (lease) => (lease.holdUntil(sleep(1_000)), 1)), 1);
  assertEquals([await locker.once("k", () => 2), (await locker.inspect("once:k")).holders.length], [1, 1]);
  await sleep(1_100);
  assertEquals((await locker.inspect("once:k")).holders, []);
});

virtualTest("a store error of the computation's own goes to its caller alone", async (scene) => {
  const { locker } = scene.process();
  const failing = locker.once(
    "k",
    () => sleep(100).then(() => Promise.reject(new LockStoreError("quota", "other", new Error()))),
  );
  const results = await Promise.allSettled([failing, locker.once("k", () => 7)]);
  assertEquals([results[0].status, results[1]], ["rejected", { status: "fulfilled", value: 7 }]);
});

virtualTest("a caller that shares another's wait or computation learns who is in the way", async (scene) => {
  const [computing, waitingToo] = [scene.process({ roundTrip: 0 }), scene.process({ roundTrip: 0 })];
  await waiting(computing.locker.once("k", () => sleep(5_000), { meta: { job: 7 } }), 100);
  await waiting(waitingToo.locker.once("k", () => {}), 900);
  const [{ fence }] = (await computing.locker.inspect("once:k")).holders;
  for (const { locker } of [computing, waitingToo]) {
    const { holder } = await assertRejects(() => locker.once("k", () => {}, { wait: 0 }), LockBusyError);
    assertEquals([holder?.fence, holder?.meta, holder?.age], [fence, { job: 7 }, 1_000]);
  }
});
