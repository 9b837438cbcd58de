// When a waiter sends its requests. Each costs money, and each that comes late leaves a key idle.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { LockBusyError, type LockOptions } from "../../../mod.ts";
import type { ProcessOptions, Scene } from "../../simulator/scene.ts";
import { assertAbout, gaps, sentAt, virtualTest, waiting } from "../../support/virtual.ts";
import { sleep, times } from "../../support/wait.ts";

const LONG = { ttl: 600_000, renew: false };
const instant = { roundTrip: 0 };

/** Takes the key for a long time, and gives a process that can wait for it. */
async function behindHolder(scene: Scene, options: ProcessOptions = {}, terms: LockOptions = LONG) {
  const holder = await scene.process(instant).locker.acquire("k", terms);
  return { holder, ...scene.process({ ...instant, ...options }) };
}

/** Each pause is the expected one, or up to a quarter longer. */
function assertJittered(actual: number[], expected: number[]): void {
  expected.forEach((ms, i) => assert(actual[i] >= ms && actual[i] <= 1.25 * ms + 2, `${actual} against ${expected}`));
}

virtualTest("a waiter with a stream looks once when it opens, then sends heartbeats, and a last try", async (scene) => {
  const { locker, link } = await behindHolder(scene);
  await assertRejects(() => locker.acquire("k", { wait: 5_000 }), LockBusyError);
  assertAbout(sentAt(link), [0, 0, 2_250, 4_500, 5_000]);
  await assertRejects(() => locker.acquire("k", { wait: 5_000 }), LockBusyError);
  const kinds = link.log.slice(5).map(({ text }) => /"kind":"(\w+)"/.exec(text)![1] + (/"echo"/.test(text) ? "!" : ""));
  assertEquals(kinds, ["join", "join", "heartbeat", "heartbeat", "try"]);
  assertEquals(sentAt(link, /"echo"/).length, 1);
});

virtualTest("a waiter that polls doubles its pause up to a second, and in the end averages 1.1 s", async (scene) => {
  const { locker, link } = await behindHolder(scene, { push: false });
  await assertRejects(() => locker.acquire("k", { wait: 20_000 }), LockBusyError);
  assertJittered(gaps(sentAt(link)), [40, 80, 160, 320, 640, 1_000, 1_000, 1_000]);
});

virtualTest("polls stay within their budget when the lease in the way is always about to end", async (scene) => {
  const { locker, link, holder } = await behindHolder(scene, { push: false }, { ttl: 200 });
  await assertRejects(() => locker.acquire("k", { wait: 10_000 }), LockBusyError);
  const pauses = gaps(sentAt(link));
  assert(pauses.slice(0, 7).every((ms) => ms <= 202), `${pauses}`);
  assertAbout(pauses.slice(9, -1), times(pauses.length - 10, () => 1_099), 2);
  await holder.release();
});

virtualTest("a waiter that polls asks often again when it has moved up the queue", async (scene) => {
  const { locker, link } = await behindHolder(scene, { push: false });
  await waiting(scene.process(instant).locker.acquire("k", { wait: 2_000 }), 1);
  await assertRejects(() => locker.acquire("k", { wait: 4_000 }), LockBusyError);
  assertJittered(gaps(sentAt(link)), [80, 160, 320, 640, 1_000, 40, 80]);
});

virtualTest("while its stream is opening, a waiter polls once a second", async (scene) => {
  const { locker, link } = await behindHolder(scene);
  const { fetch } = globalThis;
  const hanging: typeof fetch = (url, init) => /subscribe/.test(`${url}`) ? new Promise(() => {}) : fetch(url, init);
  scene.time.replace(globalThis, "fetch", hanging);
  await assertRejects(() => locker.acquire("k", { wait: 2_500 }), LockBusyError);
  assertAbout(sentAt(link), [0, 1_000, 2_000, 2_500]);
});

virtualTest(
  "a stream that is cut or refused is tried again after 10 s, and the waiter polls meanwhile",
  async (scene) => {
    for (const fate of [{ lasts: 3_000 }, { failure: "refused" }] as const) {
      const [{ locker, link, holder }, started] = [await behindHolder(scene), scene.now];
      const opened: number[] = [];
      link.streamFate = () => opened.push(scene.now - started) === 1 ? fate : {};
      const { result } = await waiting(locker.withLock("k", () => {}, { wait: Infinity }), 9_900);
      assert(link.streams === 0 && sentAt(link, /"polls":true/).length >= 3);
      await sleep(2_000);
      assertAbout(opened, [0, 10_000], 1_300);
      assertEquals(await scene.timed(() => holder.release().then(() => result)), 0);
    }
  },
);

virtualTest("only the head of the queue watches the holder's expiry, and the rest watch the head", async (scene) => {
  await scene.process(instant).locker.acquire("k", { ttl: 1_000, renew: false });
  const [head, second] = times(2, () => scene.process(instant));
  await waiting(head.locker.acquire("k", LONG), 10);
  await assertRejects(() => second.locker.acquire("k", { wait: 2_000 }), LockBusyError);
  assertAbout([...sentAt(head.link), ...sentAt(second.link)], [0, 0, 1_000, 10, 10, 2_010]);
});

virtualTest("a waiter that may pass the head watches the holder's expiry itself", async (scene) => {
  const { locker } = scene.process(instant);
  await locker.acquire("k", { ttl: 1_000, renew: false, limit: 2 });
  await locker.acquire("k", { ...LONG, limit: 2 });
  const doomed = scene.process(instant);
  await waiting(doomed.machine.run(() => doomed.locker.acquire("k")), 10);
  doomed.machine.kill();
  assertAbout([await locker.withLock("k", () => scene.now, { limit: 2, fair: false })], [1_000]);
});

for (const [form, SMALL] of [["a small key", 64], ["a crowd", 1]] as const) {
  virtualTest(`on ${form}, the next waiter enters a quarter second after a dead head's time is up`, async (scene) => {
    const { locker, holder } = await behindHolder(scene);
    const doomed = scene.process(instant);
    await waiting(doomed.machine.run(() => doomed.locker.acquire(["k", "j"])), 300);
    doomed.machine.kill();
    const { result } = await waiting(locker.withLock("k", () => scene.now), 100);
    await holder.release();
    assertAbout([await result], [6_250]);
  }, { tuning: { SMALL } });

  virtualTest(
    `on ${form}, a waiter that becomes the head is told of an expiry before its next heartbeat`,
    async (scene) => {
      const { locker } = await behindHolder(scene, {}, { ttl: 1_000, renew: false });
      await waiting(locker.acquire("k", { wait: 500 }), 10);
      assertAbout([await locker.withLock("k", () => scene.now)], [1_000]);
    },
    { tuning: { SMALL } },
  );

  virtualTest(`on ${form}, renewals spare the head a look at each expiry that they put off`, async (scene) => {
    const { locker, link, holder } = await behindHolder(scene, {}, { ttl: 900 });
    await assertRejects(() => locker.acquire("k", { wait: 3_000 }), LockBusyError);
    assertAbout(sentAt(link), [0, 0, 2_250, 3_000]);
    await holder.release();
  }, { tuning: { SMALL } });

  virtualTest(`on ${form}, a waiter that polls is told its place by each heartbeat`, async (scene) => {
    const { locker, link } = await behindHolder(scene, { push: false }, { ...LONG, owner: "me" });
    await waiting(Promise.allSettled(times(2, () => scene.process(instant).locker.acquire("k", { wait: 3_000 }))), 10);
    await assertRejects(() => locker.acquire("k", { wait: 2_500 }), LockBusyError);
    assertJittered(gaps(sentAt(link)), [120, 240, 480, 960]);
  }, { tuning: { SMALL } });

  virtualTest(`on ${form}, a grant waits for the next poll of a waiter whose stream has ended`, async (scene) => {
    const { locker, link, holder } = await behindHolder(scene);
    link.streamFate = () => ({ lasts: 100 });
    const order: string[] = [];
    const first = await waiting(locker.withLock("k", () => order.push("first"), { ttl: 100 }), 10);
    const second = await waiting(scene.process().locker.withLock("k", () => order.push("second")), 200);
    await holder.release();
    await Promise.all([first.result, second.result]);
    assertEquals(order, ["first", "second"]);
  }, { tuning: { SMALL } });
}

virtualTest("a waiter that finds that it missed a short grant stops trusting its stream", async (scene) => {
  const { locker, link, holder } = await behindHolder(scene);
  await assertRejects(() => locker.acquire("k", { wait: 100 }), LockBusyError);
  link.streamFate = () => ({ failure: "silent" });
  const { result } = await waiting(locker.acquire("k", { ttl: 100, wait: 3_000 }), 100);
  await holder.release();
  await sleep(200);
  await scene.process().locker.acquire("k", LONG);
  await assertRejects(() => result, LockBusyError);
  assert(sentAt(link, /"polls":true/).length >= 3);
});

virtualTest("a grant that a prompted request finds is no reason to doubt the stream", async (scene) => {
  const { locker, link } = await behindHolder(scene, {}, { ttl: 1_000, renew: false });
  await locker.acquire("k", { ttl: 1_000, renew: false });
  await locker.acquire("k", LONG);
  await assertRejects(() => locker.acquire("k", { wait: 100 }), LockBusyError);
  await assertRejects(() => locker.acquire("k", { wait: 100 }), LockBusyError);
  assertEquals([sentAt(link, /"echo"/).length, sentAt(link, /"polls"/)], [1, []]);
});

virtualTest("a heartbeat that hangs is given up after 1.5 s and three round trips", async (scene) => {
  const { locker, link } = await behindHolder(scene, { roundTrip: 100 });
  const { result } = await waiting(locker.acquire("k", { wait: 6_000 }), 1_000);
  link.strike({ failure: "hang before" });
  await assertRejects(() => result, LockBusyError);
  assertAbout(gaps(sentAt(link, /heartbeat/)).slice(0, 1), [2_250], 100);
  link.fate = ({ text }) => /heartbeat/.test(text) ? { inbound: 1_650 } : {};
  await assertRejects(() => locker.acquire("k", { wait: 14_000 }), LockBusyError);
});
