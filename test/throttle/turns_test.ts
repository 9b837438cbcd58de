import { assert, assertEquals, assertRejects } from "@std/assert";
import { LockBusyError, LockLostError, LockStoreError, throttle, type ThrottleContext } from "../../mod.ts";
import { assertAbout, virtualTest } from "../support/virtual.ts";
import { Overlap, sleep, times } from "../support/wait.ts";
import { mostIn, shared } from "./support.ts";

const inOrder = (count: number) => times(count, (i) => i);
const tokens = (count: number) => ({ cost: { tokens: count } });
const TOKENS = { limit: 100, per: 1_000, unit: "tokens" };

/** Starts calls `apart` from each other, and waits for them all. */
async function arriving(count: number, apart: number, call: (i: number) => Promise<unknown>): Promise<void> {
  await Promise.all(times(count, (i) => sleep(1 + i * apart).then(() => call(i))));
}

virtualTest(
  "30 callers at 5 a second start in order, within 5.4 s, with one request more if they wait",
  async (scene) => {
    const api = shared(scene, { rate: { limit: 5, per: 1_000 } });
    await arriving(30, 0, () => api.call());
    assertEquals([api.order, mostIn(1_000, api.starts), api.requests()], [
      inOrder(30),
      5,
      55,
    ]);
    assert(api.starts[4] < 25 && api.starts[29] < 5_400, `${api.starts}`);
  },
);

virtualTest("the window slides, and every window of a list holds", async (scene) => {
  const rate = [{ limit: 3, per: 1_000 }, { limit: 2, per: 1_000 }, { limit: 3, per: 10_000 }];
  const api = shared(scene, { rate });
  await Promise.all([0, 900, 950, 960, 970].map((at) => sleep(at).then(() => api.call())));
  assertAbout(api.starts, [20, 920, 1_020, 10_020, 10_920], 30);
});

virtualTest("each key and each name has its own windows, and a changed limit applies to later calls", async (scene) => {
  const { locker } = scene.process();
  let limit = 1;
  const named = (name: string) => throttle(locker, { name, wait: 0, rate: () => ({ limit, per: 60_000 }) });
  for (const [name, key] of [["a", "b:c"], ["a:b", "c"], ["a", "c"]]) await named(name)(key, () => {});
  await assertRejects(() => named("a")("c", () => {}), LockBusyError);
  limit = 2;
  await named("a")("c", () => {});
  limit = 1;
  assertEquals(await named("a").inspect("c"), { paused: 0, rate: [{ limit: 1, used: 2 }] });
  await assertRejects(() => named("a")("c", () => {}), LockBusyError);
});

virtualTest("cheap calls do not pass a costly one", async (scene) => {
  const api = shared(scene, { rate: TOKENS });
  await arriving(6, 5, (i) => api.call(tokens([50, 100, 1, 0, 60, 1][i])));
  assertEquals(api.order, inOrder(6));
  assert(api.starts[1] > 1_000 && api.starts[2] > 2_000 && api.starts[5] < 2_200, `${api.starts}`);
});

virtualTest("a cheap call does not pass a costly one whose request is a little slow", async (scene) => {
  const api = shared(scene, { rate: TOKENS });
  api.processes[1].link.strike({ outbound: 15 }, /"place"/);
  await arriving(3, 5, (i) => api.call(tokens([90, 80, 0][i])));
  assertEquals(api.order, inOrder(3));
});

virtualTest("fractions that add up to the limit all fit", async (scene) => {
  const api = shared(scene, { rate: { ...TOKENS, limit: 7 }, wait: 0 });
  for (let i = 0; i < 10; i++) await api.call(tokens(0.7));
  await assertRejects(() => api.call(tokens(0.001)), LockBusyError);
});

virtualTest("a turn beyond the wait is refused at once, with its real time, and takes nothing", async (scene) => {
  const api = shared(scene, { rate: { limit: 1, per: 10_000 } });
  await api.call();
  const second = api.call();
  await sleep(1_000);
  for (const wait of [0, 15_000]) {
    const from = scene.now;
    const { retryAfter, key } = await assertRejects(() => api.call({ wait }), LockBusyError, "beyond");
    assertEquals([key, scene.now - from], ["k", 20]);
    assertAbout([scene.now + retryAfter], [20_020], 30);
  }
  await second;
  const { retryAfter } = await assertRejects(() => api.call({ wait: 0 }), LockBusyError);
  await sleep(retryAfter - 20);
  await api.call({ wait: 0 });
});

virtualTest("a caller that aborts gives its turn back, at whatever moment", async (scene) => {
  for (const concurrency of [undefined, 1]) {
    for (const moment of [0, 5, 15, 500, 975, 995, 1_010]) {
      const { locker } = scene.process();
      const limited = throttle(locker, {
        name: `${concurrency} ${moment}`,
        rate: { limit: 1, per: 1_000 },
        concurrency,
      });
      const first = await limited("k", () => scene.now);
      const abort = new AbortController();
      const second = limited("k", () => "ran", { signal: abort.signal }).catch((reason) => reason);
      await sleep(first + moment - scene.now);
      abort.abort("left");
      assertEquals(await second, "left");
      assert(await limited("k", () => scene.now) - first < 1_150, `aborted at ${moment}`);
    }
  }
});

virtualTest("when a whole backlog aborts, the next caller has the first turn", async (scene) => {
  const api = shared(scene, { rate: { limit: 1, per: 1_000 } });
  const abort = new AbortController();
  const calls = times(60, () => api.call({ signal: abort.signal }));
  await sleep(100);
  abort.abort();
  await Promise.allSettled(calls);
  await api.call();
  assertAbout(api.starts, [20, 1_020], 30);
});

virtualTest("when a long backlog aborts but for its head, the next caller follows soon after that", async (scene) => {
  for (const staying of [3, 20]) {
    const api = shared(scene, { rate: { limit: 1, per: 1_000 } }, { prefix: `${staying}` });
    const abort = new AbortController();
    const calls = times(60, (i) => sleep(i).then(() => api.call(i < staying ? {} : { signal: abort.signal })));
    await sleep(300).then(() => abort.abort());
    await Promise.allSettled([...calls, sleep(100).then(() => api.call())]);
    assert(api.starts[staying] - api.starts[0] < 1_500 * staying, `${api.starts}`);
  }
});

virtualTest("settle replaces the estimate, down for later callers and up for those who wait too", async (scene) => {
  const api = shared(scene, { rate: [TOKENS, { limit: 9, per: 1_000 }] });
  await api.call(tokens(90), ({ settle }) => Promise.all([settle({ tokens: 150 }), settle({ tokens: 10.5 })]));
  assertEquals((await api.limited.inspect("k")).rate, [{ limit: 100, used: 10.5 }, { limit: 9, used: 1 }]);
  await sleep(500);
  const settling = api.call({ ...tokens(80), wait: 0 }, ({ settle }) => sleep(100).then(() => settle({ tokens: 100 })));
  await sleep(30);
  await Promise.all([settling, api.call(tokens(20))]);
  assertAbout([api.starts[2] - api.starts[1]], [1_000], 30);
});

virtualTest("a cost that is settled after its window has passed changes nobody else's", async (scene) => {
  const api = shared(scene, { rate: TOKENS });
  const slow = api.call(tokens(100), ({ settle }) => sleep(1_500).then(() => settle({ tokens: 0 })));
  await Promise.all([slow, api.call(tokens(100))]);
  assertEquals((await api.limited.inspect("k")).rate[0].used, 100);
});

virtualTest("a backlog whose estimates are all too low keeps its order, and the rate", async (scene) => {
  const api = shared(scene, { rate: TOKENS });
  await arriving(40, 1, () => api.call(tokens(20), ({ settle }) => settle({ tokens: 25 })));
  assertEquals(api.order, inOrder(40));
  assert(mostIn(1_000, api.starts) <= 5 && api.starts[39] < 10_000, `${api.starts}`);
});

virtualTest(
  "a pause stops those who wait and those who come, on its key alone, and then the rate holds",
  async (scene) => {
    const api = shared(scene, { rate: { limit: 2, per: 1_000 } });
    const first = api.call({}, ({ pause }) => sleep(500).then(() => pause("3")).then(() => "went on"));
    const calls = times(7, (i) => sleep(1 + i).then(() => api.call()));
    assertEquals(await first, "went on");
    await api.limited.pause("k", 100);
    assertAbout([scene.now + (await api.limited.inspect("k")).paused], [3_500], 60);
    await api.limited("another key", () => {}, { wait: 0 });
    const { retryAfter } = await assertRejects(() => api.call({ wait: 4_000 }), LockBusyError);
    assertAbout([scene.now + retryAfter], [6_500], 100);
    await Promise.all([...calls, api.call()]);
    assertEquals([api.order, mostIn(1_000, api.starts)], [[...inOrder(8), 9], 2]);
    assertAbout([api.starts[2], api.starts[8]], [3_530, 6_530], 100);
  },
);

virtualTest("a waiter outlasts any number of pauses, or is refused when one is beyond its wait", async (scene) => {
  const api = shared(scene, { rate: { limit: 1, per: 1_000 } });
  const [, ...calls] = [api.call(), api.call({ wait: 5_000 }), api.call(), api.call(), api.call()];
  for (let i = 0; i < 60; i++) await sleep(480).then(() => api.limited.pause("k", 1_000));
  const end = scene.now + 990;
  await assertRejects(() => calls[0], LockBusyError);
  await Promise.all(calls.slice(1));
  assert(api.starts[1] >= end && api.starts[3] < end + 6_000 && mostIn(1_000, api.starts) === 1, `${api.starts}`);
});

virtualTest("a pause takes a date or a header, and in the work, a minute for an unreadable time", async (scene) => {
  const { limited } = shared(scene, { rate: { limit: 1, per: 1_000 } });
  const date = new Date(Date.now() + 30_000);
  const paused = await Promise.all([date, date.toUTCString(), "2", null, "soon"].map(async (time, i) => {
    await limited(`${i}`, ({ pause }) => void pause(time));
    return Math.round((await limited.inspect(`${i}`)).paused / 1_000);
  }));
  assertEquals(paused, [30, 30, 2, 60, 60]);
});

virtualTest("starts count when a permit comes, in order, however many have piled up behind it", async (scene) => {
  for (const [limit, per] of [[2, 300], [3, 5_000]]) {
    const api = shared(scene, { rate: { limit, per }, concurrency: 2 }, { prefix: `${per}` });
    const overlap = new Overlap();
    await arriving(14, 30, (i) => api.call({}, () => overlap.during(i < 2 ? 4 * per + 50 * i : 5)));
    assertEquals([api.order, overlap.most, mostIn(per, api.starts)], [inOrder(14), 2, limit]);
    assert(api.starts[13] - api.starts[2] < (12 / limit - 1) * per * 1.1 + 300, `${api.starts}`);
  }
});

virtualTest("callers that settled costs put off keep their order in the queue for a permit", async (scene) => {
  for (const concurrency of [1, 2]) {
    const rate = { ...TOKENS, per: 5_000 };
    const api = shared(scene, { rate, concurrency }, { prefix: `${concurrency}` });
    const work = ({ settle }: ThrottleContext) => sleep(10).then(() => settle({ tokens: 70 }));
    await arriving(24, 30, (i) => api.call(tokens([30, 10, 10, 60, 10][i % 5]), work));
    assertEquals(api.order, inOrder(24));
  }
});

virtualTest("many short pauses leave the work its maxHold", async (scene) => {
  const api = shared(scene, { rate: { limit: 1, per: 1_000 }, concurrency: 1, maxHold: 5_000 });
  await api.limited.pause("k", 400);
  const call = api.call({}, () => sleep(4_400));
  for (let i = 0; i < 20; i++) await sleep(180).then(() => api.limited.pause("k", 400));
  await call;
});

virtualTest("a caller holds no permit while it waits for its turn or through a pause", async (scene) => {
  const api = shared(scene, { rate: { limit: 1, per: 30_000 }, concurrency: 1, maxHold: 2_000 });
  await api.call();
  const [before, second] = [api.requests(), api.call({}, ({ lease }) => lease!.remaining)];
  await sleep(20_000);
  assertEquals(api.requests() - before, 1);
  await assertRejects(() => api.call({ wait: 1_000 }), LockBusyError, "beyond");
  await api.limited.pause("k", 60_000);
  assert(await second as number > 1_800);
  await assertRejects(() => api.call({}, () => sleep(3_000)), LockLostError, "maxHold");
});

virtualTest("a caller that gets no permit in time takes nothing from the window", async (scene) => {
  const api = shared(scene, { rate: { limit: 2, per: 60_000 }, concurrency: 1 });
  const first = api.call({}, () => sleep(1_000));
  await sleep(100);
  await assertRejects(() => api.call({ wait: 300 }), LockBusyError);
  await first;
  await api.call({ wait: 0 });
});

for (const [limit, per, callers] of [[5, 1_000, 100], [20, 200, 300], [80, 60_000, 400]]) {
  virtualTest(`a backlog at ${limit} in ${per} ms uses 95% of the rate, for two requests a caller`, async (scene) => {
    const api = shared(scene, { rate: { limit, per } });
    await arriving(callers, per / limit / 3, () => api.call());
    const rounds = Math.floor(callers / limit) - 1;
    const share = rounds * per / (api.starts[rounds * limit] - api.starts[0]);
    assert(share >= 0.95 && mostIn(per, api.starts) <= limit, `${share}`);
    assert(api.requests() <= 2 * callers, `${api.requests()} requests`);
  });
}

virtualTest("a request that is repeated or killed may waste a turn, and gives back nothing twice", async (scene) => {
  const fates = [
    { repeats: [1, 3_000, 70_000] },
    { failure: "cut after" as const },
    ...times(7, (i) => ({ killAfter: i })),
  ];
  for (const [i, fate] of fates.entries()) {
    const { locker, link } = scene.process({ retries: 1 });
    const limited = throttle(locker, { name: `${i}`, rate: { ...TOKENS, per: 600_000 } });
    const struck = (settled: number) =>
      limited("k", ({ settle }) => (link.strike(fate), settle({ tokens: settled })), tokens(20));
    const used = async () => (await sleep(80_000).then(() => limited.inspect("k"))).rate[0].used;
    await Promise.all([struck(10), limited("k", () => {}, tokens(20))]);
    const afterRefund = await used();
    await struck(25);
    const charged = await used() - afterRefund;
    assert("killAfter" in fate ? afterRefund >= 30 && charged >= 25 : afterRefund === 30 && charged === 25, `${i}`);
  }
});

virtualTest("a waiter whose request to start is resent keeps its place, and wastes one turn", async (scene) => {
  const api = shared(scene, { rate: { limit: 1, per: 1_000 } }, { retries: 1 });
  api.processes[1].link.strike({ failure: "cut after" }, /"place"/);
  await arriving(4, 1, () => api.call());
  assertEquals([api.order, api.starts.map((at) => Math.floor(at / 1_000))], [inOrder(4), [0, 2, 3, 4]]);
});

virtualTest("if Redis is down no work starts, and work that has started keeps its result", async (scene) => {
  const api = shared(scene, { rate: TOKENS });
  const first = api.call(tokens(100), async ({ settle, pause }) => {
    await sleep(100);
    scene.network.isDown = true;
    await Promise.all([settle({ tokens: 1 }), pause(1)]);
    return "paid for";
  });
  await assertRejects(() => api.call(tokens(1)), LockStoreError);
  await assertRejects(() => api.call(tokens(1)), LockStoreError);
  assertEquals([await first, api.order], ["paid for", [0]]);
  assertEquals(api.processes[0].events.map(({ type }) => type), ["error", "error"]);
});

virtualTest(
  "calls that abort give back only their own cost, even in the millisecond of another's start",
  async (scene) => {
    const options = { name: "api", rate: { ...TOKENS, per: 50_000 }, wait: 0 };
    const limited = throttle(scene.process({ roundTrip: 0 }).locker, options);
    // It aborts while its reply is on the way, so Redis lets it in, and it then gives its start back.
    const startAndAbort = (inbound: number) => {
      const [{ locker, link }, leaving] = [scene.process({ roundTrip: 0 }), new AbortController()];
      link.strike({ inbound });
      setTimeout(() => leaving.abort(), 5);
      throttle(locker, options)("k", () => {}, { ...tokens(1), signal: leaving.signal }).catch(() => {});
    };
    startAndAbort(100);
    for (let ms = 1; ms < 16; ms++) await sleep(1).then(() => limited("k", () => {}, tokens(ms === 15 ? 45 : 0)));

    // At 100 ms, a call stretches the last of 16 buckets, the first is given back, and two more calls start.
    const stretching = scene.process({ roundTrip: 0 });
    stretching.link.strike({ outbound: 100 - scene.now });
    const lateStarts = [10, 10];
    scene.store.observers.push(({ keys }) => void (keys.length === 2 && lateStarts.splice(0).forEach(startAndAbort)));
    await throttle(stretching.locker, options)("k", () => {}, tokens(45));
    await sleep(1_000);
    assertEquals([lateStarts, (await limited.inspect("k")).rate], [[], [{ limit: 100, used: 90 }]]);
  },
);
