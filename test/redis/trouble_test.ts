// A store in trouble gets no more requests than a healthy one, and those to a store that hangs do not pile up.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { Redis } from "@upstash/redis";
import { debounce, Locker, LockStoreError } from "../../mod.ts";
import type { Fate } from "../simulator/network.ts";
import type { Process, ProcessOptions, Scene } from "../simulator/scene.ts";
import { sentAt, virtualTest, waiting } from "../support/virtual.ts";
import { sleep, times } from "../support/wait.ts";

const TROUBLES: Record<string, Fate> = {
  "502s": { failure: "502 before" },
  "throttling": { error: "ERR Your database has been temporarily rate-limited" },
  "a hang": { failure: "hang before" },
};
const HANG = TROUBLES["a hang"];
const FOR_EVER = { wait: Infinity };

/** Waiters that have arrived over a heartbeat's time, each in a process of its own unless they `share` one. */
async function queueUp(scene: Scene, count: number, options: ProcessOptions, share = false) {
  const holder = await scene.process().locker.acquire("k", { ttl: 600_000 });
  const processes = times(share ? 1 : count, () => scene.process(options));
  const order: number[] = [];
  const calls: Promise<unknown>[] = [];
  for (let i = 0; i < count; i++) {
    const call = processes[i % processes.length].locker.withLock("k", () => order.push(i), FOR_EVER);
    calls.push((await waiting(call, 2_250 / count)).result);
  }
  await sleep(10_000);
  return { holder, processes, order, calls };
}

/** How many requests the processes send in `ms`, in all and in their busiest second. */
async function traffic(scene: Scene, processes: Process[], ms: number, fate?: Fate) {
  const from = scene.now;
  const links = processes.flatMap(({ links }) => links);
  for (const link of links) link.fate = () => fate;
  await sleep(ms);
  for (const link of links) link.fate = () => undefined;
  const instants = links.flatMap((link) => sentAt(link, /./, from));
  const peak = Math.max(...instants.map((at) => instants.filter((other) => other >= at && other < at + 1_000).length));
  return { all: instants.length, peak };
}

/** Counts the requests, other than streams, that are neither answered nor aborted. */
function countOpen(scene: Scene): { now: number; most: number } {
  const open = { now: 0, most: 0 };
  const { fetch } = globalThis;
  scene.time.replace(globalThis, "fetch", (url: string, init: RequestInit) => {
    if (url.includes("/subscribe/")) return fetch(url, init);
    open.most = Math.max(open.most, ++open.now);
    const aborted = new Promise<never>((_, reject) =>
      init.signal?.addEventListener("abort", () => reject(init.signal!.reason))
    );
    return Promise.race([fetch(url, init), aborted]).finally(() => open.now--);
  });
  return open;
}

for (const [trouble, fate] of Object.entries(TROUBLES)) {
  for (const [who, options, share] of [["", {}, false], ["polling ", { push: false }], ["neighbouring ", {}, true]]) {
    virtualTest(`${who}waiters send no more in 10 s of ${trouble}, and keep their places`, async (scene) => {
      const { holder, processes, order, calls } = await queueUp(scene, 10, options as ProcessOptions, Boolean(share));
      const usual = await traffic(scene, processes, 9_990);
      const [during, after] = [await traffic(scene, processes, 9_990, fate), await traffic(scene, processes, 9_990)];
      const figures = JSON.stringify({ usual, during, after });
      assert(during.all <= usual.all * 1.05 && during.peak <= usual.peak + 2, figures);
      assert(after.all <= usual.all * 1.3, figures);
      await holder.release();
      await Promise.all(calls);
      assertEquals(order, times(10, (i) => i));
    });
  }

  virtualTest(`a key that fell free during ${trouble} is taken within a heartbeat of the end`, async (scene) => {
    const { holder, processes, calls } = await queueUp(scene, 3, {});
    await Promise.all([traffic(scene, processes, 9_000, fate), sleep(8_000).then(() => holder.release())]);
    assert(await scene.timed(() => Promise.all(calls)) < 2_500);
  });

  virtualTest(`a call that meets ${trouble} sends no more than one that is served`, async (scene) => {
    const { locker, link } = scene.process();
    link.fate = () => fate;
    await assertRejects(() => locker.acquire("k"), LockStoreError);
    await sleep(60_000);
    assert(link.requests <= 2, `${link.requests}`);
  });
}

for (
  const [who, options, stores] of [["local turn", { localTurns: 8, maxHold: 5_000 }, 1], ["quorum", {}, 3]] as const
) {
  virtualTest(`those who wait for a ${who} outlast 9 s of trouble too`, async (scene) => {
    const process = scene.process({ ...options, ...FOR_EVER });
    for (const fate of Object.values(TROUBLES)) {
      const calls = times(6, () => process.connect().locker.withLock("k", () => sleep(200)));
      const { result } = await waiting(Promise.all(calls), 500);
      await traffic(scene, [process], 9_000, fate);
      await result;
    }
  }, { stores, syncTokens: true });
}

virtualTest("a local turn that cannot catch up gives the key back as soon as the store recovers", async (scene) => {
  const process = scene.process({ localTurns: 8, maxHold: 5_000 });
  const calls = times(3, () => process.connect().locker.withLock("k", () => sleep(200)));
  const { result } = await waiting(Promise.all(calls), 200);
  await traffic(scene, [process], 200, TROUBLES["502s"]);
  assert(await scene.timed(() => result) < 3_000);
}, { syncTokens: true });

virtualTest("waiters are served by a store that has become slow", async (scene) => {
  for (const [inbound, heldFor] of [[1_700, 1_000], [1_700, 30_000], [2_800, 1_000], [4_000, 1_000]]) {
    const { holder, processes, calls } = await queueUp(scene, 3, { ttl: 30_000 });
    for (const { link } of processes) link.fate = () => ({ inbound });
    await Promise.all([...calls, sleep(heldFor).then(() => holder.release())]);
  }
}, { syncTokens: true });

virtualTest("a client that closes its own requests sends no more to a store that hangs", async (scene) => {
  const { link } = scene.process();
  const open = countOpen(scene);
  const locker = new Locker({ redis: new Redis({ url: link.url, token: "token", signal: () => timeout(5_000) }) });
  link.fate = () => HANG;
  for (let i = 0; i < 200; i++) {
    await waiting(locker.acquire(`k${i}`), 100);
    if (i >= 150) assert(open.now <= 12, `${open.now}`);
  }
});

virtualTest("a client that shows no endpoint leaves only a probe a second at a store that hangs", async (scene) => {
  const holder = await scene.process().locker.acquire("k", { ttl: 600_000 });
  const process = scene.process();
  const { eval: run, evalsha, get, scan } = process.redis;
  const locker = new Locker({ redis: { eval: run, evalsha, get, scan }, ...FOR_EVER });
  const { result } = await waiting(Promise.all(times(20, () => locker.withLock("k", () => {}))), 10_000);
  await traffic(scene, [process], 3_000, HANG);
  const { all } = await traffic(scene, [process], 6_000, HANG);
  assert(all <= 6, `${all}`);
  await holder.release();
  await result;
});

virtualTest("a waiter outlasts one outage after another, and keeps its usual pace between them", async (scene) => {
  const { holder, processes, calls } = await queueUp(scene, 1, {});
  for (const _ of [1, 2, 3]) {
    await traffic(scene, processes, 7_000, TROUBLES["502s"]);
    assert((await traffic(scene, processes, 7_000)).all <= 4);
  }
  await Promise.all([holder.release(), ...calls]);
});

virtualTest("a waiter whose confirmation of a grant fails asks again at once", async (scene) => {
  const holder = await scene.process().locker.acquire("k");
  const { locker, link } = scene.process();
  const { result } = await waiting(locker.withLock("k", () => {}, { ttl: 60_000 }), 500);
  link.strike({ failure: "502 before" });
  assert(await scene.timed(() => holder.release().then(() => result)) < 200);
});

const CALLS: Record<string, (process: Process) => Promise<unknown>> = {
  "a new call": ({ locker }) => sleep(600).then(() => locker.acquire("free", { ttl: 60_000 })),
  "a call that aborts": ({ locker }) => sleep(600).then(() => locker.acquire("free", { signal: timeout(300) })),
  "a waiter": ({ locker }) => locker.acquire("k", FOR_EVER),
  "a holder": ({ locker }) => locker.withLock("free", () => sleep(12_000)),
  "a holder of a short lease": ({ locker }) => locker.withLock("free", () => sleep(3_000), { ttl: 1_000 }),
  "a holder that releases": ({ locker }) => locker.withLock("free", () => sleep(600), { ttl: 30_000 }),
  "a latch": ({ locker }) => locker.latch("gate", { count: 1 }).wait(FOR_EVER),
  "a computation": ({ locker }) => locker.once("free", () => sleep(600)),
  "a waiter of once": ({ locker }) =>
    locker.acquire("once:v", { ttl: 600_000, renew: false }).then(() => locker.once("v", () => 1, FOR_EVER)),
  "a burst that falls due": ({ locker }) => debounce(locker, { name: "n", quiet: 1_000, run() {} })("k"),
  "a burst that runs": ({ locker }) => debounce(locker, { name: "n", quiet: 0, run: () => sleep(600) })("k"),
};

function timeout(ms: number): AbortSignal {
  const controller = new AbortController();
  setTimeout(() => controller.abort(), ms);
  return controller.signal;
}

for (const [name, call] of Object.entries(CALLS)) {
  virtualTest(`${name} leaves at most two requests open at a store that hangs`, async (scene) => {
    await scene.process().locker.acquire("k", { ttl: 600_000, renew: false });
    const open = countOpen(scene);
    const process = scene.process();
    await waiting(call(process), 500);
    process.link.fate = () => HANG;
    await sleep(120_000);
    assert(open.now >= 1 && open.now <= 2, `${open.now}`);
  });
}

virtualTest("what is open at a store that hangs does not grow with the calls that follow", async (scene) => {
  const open = countOpen(scene);
  const { locker, link } = scene.process();
  link.fate = () => HANG;
  await assertRejects(() => locker.acquire("k"), LockStoreError);
  for (let i = 0; i < 150; i++) await waiting(locker.acquire(`k${i}`), 100);
  assert(open.most <= 12, `${open.most}`);
  link.fate = () => undefined;
  assert(await scene.timed(() => locker.withLock("other", () => {})) < 1_200);
});
