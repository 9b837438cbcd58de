import { assert, assertEquals, assertRejects } from "@std/assert";
import { LockBusyError } from "../../mod.ts";
import { assertAbout, gaps, sentAt, virtualTest, waiting } from "../support/virtual.ts";
import { sleep, times } from "../support/wait.ts";

const LONG = { ttl: 600_000, renew: false };

for (const workers of [false, true]) {
  virtualTest(
    `${workers ? "on Workers, no" : "in one process, all"} waiters for a latch share a stream`,
    async (scene) => {
      const { locker, link } = scene.process();
      const latch = locker.latch("gate", { count: 2 });
      const brief = await waiting(latch.wait({ wait: 500 }), 100);
      const patient = await waiting(Promise.all([latch.wait(), latch.wait()]), 100);
      assertEquals(link.streams, workers ? 3 : 1);
      await assertRejects(() => brief.result, LockBusyError);
      assertEquals(link.streams, workers ? 2 : 1);
      const other = scene.process().locker.latch("gate", { count: 2 });
      const before = link.requests;
      await other.countDown(1);
      await sleep(100);
      assertEquals(link.requests, before);
      assertEquals(await scene.timed(() => Promise.all([other.countDown(2), patient.result])), 40);
      await sleep(1);
      assertEquals([link.streams, scene.time.timers], [0, 0]);
    },
    { workers },
  );
}

virtualTest("a waiter that joins a stream which is already open looks once, and then trusts it", async (scene) => {
  const { locker, link } = scene.process({ roundTrip: 0 });
  const latch = locker.latch("gate", { count: 1 });
  await waiting(latch.wait({ wait: 2_200 }), 100);
  await assertRejects(() => latch.wait({ wait: 1_900 }), LockBusyError);
  assertAbout(sentAt(link), [0, 0, 100, 100, 2_000]);
});

virtualTest("after a shared stream is cut, the next waiter opens a new one", async (scene) => {
  const { locker, link } = scene.process();
  const latch = locker.latch("gate", { count: 1 });
  link.streamFate = () => ({ lasts: 100 });
  const first = await waiting(Promise.all([latch.wait(), latch.wait()]), 3_000);
  link.streamFate = () => ({});
  const second = await waiting(latch.wait(), 100);
  assertEquals(await scene.timed(() => Promise.all([latch.countDown(1), second.result])), 40);
  await first.result;
});

virtualTest("waiters past the 48th share one stream, are woken alone, and send heartbeats together", async (scene) => {
  const keys = times(58, String);
  const { locker: holder } = scene.process(LONG);
  const leases = await Promise.all(keys.map((key) => holder.acquire(key)));
  const { locker, link } = scene.process({ wait: 7_000 });
  const start = (key: string) => locker.withLock(key, () => scene.now).catch(() => 0);
  const entered = keys.slice(0, 48).map(start);
  for (const key of keys.slice(48)) await sleep(20).then(() => entered.push(start(key)));
  await sleep(1_000);
  assertEquals([link.streams, sentAt(link, /"polls"/)], [49, []]);
  const from = scene.now;
  await sleep(2_250);
  const shared = link.log.filter(({ at, text }) => at >= from && /"channel"/.test(text));
  assert(shared.length <= 3, `${shared.length} requests`);
  assertEquals(shared.flatMap(({ commands }) => commands).length, 10);
  const released = scene.now;
  await leases[55].release();
  assertEquals([await entered[55] - released, (await Promise.all(entered)).filter(Boolean).length], [20, 1]);
});

virtualTest("on Workers, the last 16 streams are kept for waiters near the head of their queue", async (scene) => {
  const { locker, link } = scene.process({ wait: 13_000 });
  await locker.acquire(["deep", "near"], LONG);
  const deep = await waiting(Promise.allSettled(times(52, () => locker.acquire("deep"))), 100);
  assertEquals(link.streams, 48);
  const near = await waiting(Promise.allSettled(times(2, () => locker.acquire("near"))), 100);
  assertEquals(link.streams, 50);
  await sleep(12_000);
  assertEquals(link.streams, 50);
  await Promise.all([deep.result, near.result]);
}, { workers: true, tuning: { SMALL: 4 } });

virtualTest("with no stream to spare, those who wait for a latch poll slowly", async (scene) => {
  const [busy, { locker, link }] = [scene.process(), scene.process({ roundTrip: 0 })];
  const latches = times(48, (i) => busy.locker.latch(`${i}`, { count: 1 }).wait({ wait: 2_000 }));
  const { result } = await waiting(Promise.allSettled(latches), 100);
  await assertRejects(() => locker.latch("gate", { count: 1 }).wait({ wait: 1_500 }), LockBusyError);
  assertAbout(gaps(sentAt(link)), [600, 600, 300]);
  await result;

  const polling = scene.process({ push: false });
  await assertRejects(() => polling.locker.latch("gate", { count: 1 }).wait({ wait: 500 }), LockBusyError);
  assert(polling.link.requests >= 5);
});

virtualTest("a stream's foreign lines wake nobody, and an error page is no stream", async (scene) => {
  const { locker, link } = scene.process({ roundTrip: 0 });
  const { fetch } = globalThis;
  const pages = [
    [200, 'data: subscribe,x,1\n\ndata: message,other,{"edgeLock":1}\n\ndata: hello\n\n', [0, 0, 1_000]],
    [200, "data: hello\n\n", [0, 1_000]],
    [500, "data: subscribe,x,1\n\n", undefined],
  ] as const;
  for (const [status, text, expected] of pages) {
    let isCancelled = false;
    const body = new ReadableStream({
      async start(controller) {
        for (const event of text.split(/(?<=\n\n)/)) {
          await sleep(0).then(() => isCancelled || controller.enqueue(new TextEncoder().encode(event)));
        }
      },
      cancel: () => void (isCancelled = true),
    });
    const answering: typeof fetch = (url, init) =>
      /subscribe/.test(`${url}`) ? Promise.resolve(new Response(body, { status })) : fetch(url, init);
    scene.time.replace(globalThis, "fetch", answering);
    const started = scene.now;
    await assertRejects(() => locker.latch("gate", { count: 1 }).wait({ wait: 1_000 }), LockBusyError);
    if (expected) assertAbout(sentAt(link, /./, started), [...expected]);
    else assert(sentAt(link, /./, started).length >= 6);
    await sleep(10);
    assert(isCancelled);
  }
});
