import { assert, assertEquals, assertRejects } from "@std/assert";
import { type Lease, LockBusyError, LockInterruptedError, type LockOptions } from "../../../mod.ts";
import type { Fate } from "../../simulator/network.ts";
import { hasHistory, released } from "../../support/released.ts";
import { assertCovered, virtualTest, waiting } from "../../support/virtual.ts";
import { sleep, times } from "../../support/wait.ts";

const interruptible = true;
const LONG = { interruptible, ttl: 600_000, grace: 600_000 };
const stopped = ({ signal }: Lease) =>
  new Promise((resolve) => signal.aborted ? resolve(0) : signal.addEventListener("abort", resolve));

for (const workers of [false, true]) {
  virtualTest(
    `${workers ? "on Workers, " : ""}a holder hears in one round trip, and is replaced in three`,
    async (scene) => {
      const [holder, other] = [scene.process(), scene.process()];
      const lease = await holder.locker.acquire("k", LONG);
      await sleep(60_000);
      assertEquals(
        await scene.timed(() => Promise.race([stopped(lease), other.locker.interrupt("k").then(() => stopped(lease))])),
        20,
      );
      await lease.release();

      const { result } = await waiting(holder.locker.withLock("k", stopped, LONG), 100);
      const time = await scene.timed(() =>
        other.locker.acquire("k", { supersede: true }).then((next) => void next.release())
      );
      await result;
      await sleep(100);
      assertEquals([time <= 61, holder.link.streams, other.link.streams], [true, 0, 0], `${time} ms`);
    },
    { workers },
  );
}

virtualTest("an interruptible holder makes two more requests, or one where streams are refused", async (scene) => {
  const requests = async (options: object, failure?: "refused") => {
    const { locker, link } = scene.process();
    link.streamFate = () => ({ failure });
    await locker.withLock("k", () => sleep(61_000), options);
    return link.requests;
  };
  const plain = await requests({});
  assertEquals([await requests({ interruptible }), await requests({ interruptible }, "refused")], [
    plain + 2,
    plain + 1,
  ]);
});

virtualTest(
  "a call is told whenever the interrupt comes: in the queue, at the hand-over, or as it enters",
  async (scene) => {
    for (let delay = 0; delay < 150; delay += 5) {
      const [waiter, other] = [scene.process(), scene.process({ roundTrip: 2 }).locker];
      const holder = await other.acquire("k");
      const result = waiter.locker.withLock("k", stopped, LONG).catch((error) =>
        assert(error instanceof LockInterruptedError)
      );
      sleep(70).then(() => holder.release());
      await sleep(11 + delay);
      assertEquals(await other.interrupt("k"), true);
      assert(await scene.timed(() => result) <= 100, `${delay}`);
      await sleep(100);
      assertEquals(await other.inspect("k"), { key: "k", holders: [], waiters: [] });
    }
  },
);

virtualTest("without a stream, a waiter hears when it polls and a holder when it renews", async (scene) => {
  for (const failure of ["refused", "silent", "no push"] as const) {
    const { locker, link } = scene.process({ push: failure !== "no push", interruptible });
    if (failure !== "no push") link.streamFate = () => ({ failure });
    const holder = await locker.acquire("k");
    const { result } = await waiting(locker.acquire("k"), 500);
    await locker.interrupt("k");
    const told = Promise.all([stopped(holder), assertRejects(() => result, LockInterruptedError)]);
    assert(await scene.timed(() => told) < 3_400, failure);
    await holder.release();
  }
});

virtualTest("a holder whose stream was cut opens another", async (scene) => {
  const { locker, link } = scene.process();
  link.streamFate = () => (link.streamFate = () => undefined, { lasts: 1_000 });
  await using lease = await locker.acquire("k", LONG);
  await sleep(2_000);
  await locker.interrupt("k");
  assert(await scene.timed(() => stopped(lease)) < 15_000);
});

virtualTest("the grace is renewed through, and ends on time", async (scene) => {
  const { locker, events } = scene.process();
  const lease = await locker.acquire("k", { interruptible, ttl: 1_000, grace: 4_000 });
  await Promise.all([locker.interrupt("k"), stopped(lease)]);
  const next = scene.timed(() => scene.process().locker.withLock("k", () => assertEquals(events.at(-1)!.type, "lost")));
  await sleep(3_990);
  await assertCovered(scene, lease);
  assert(await next < 4_100);
});

virtualTest("no copy of an interrupt, and none that was held up, strikes a later caller", async (scene) => {
  const fates: Fate[] = [
    ...[100, 1_000, 30_000, 100_000].map((delay) => ({ repeats: [delay] })),
    { failure: "cut after", inbound: 500 },
    { outbound: 6_000 },
    ...times(6, (i) => ({ killAfter: i + 1, repeats: [200] })),
  ];
  for (const fate of fates) {
    const [{ locker }, stopper] = [scene.process({ roundTrip: 2 }), scene.process({ retries: 1 })];
    const first = await locker.acquire("k", LONG);
    stopper.link.strike(fate);
    const asked = stopper.locker.interrupt("k").catch(() => "failed");
    await Promise.race([stopped(first), asked]);
    await first.release();
    const later = await locker.acquire("k", LONG);
    await sleep(101_000);
    assertEquals([await asked, later.signal.aborted], [fate.outbound ? "failed" : true, false], JSON.stringify(fate));
    await later.release();
  }
});

virtualTest("no copy of a superseding call strikes a later one", async (scene) => {
  for (const delay of [30, 100, 3_000, 30_000]) {
    const [early, late] = [scene.process(), scene.process()];
    const holder = await late.locker.acquire("k");
    early.link.fate = () => ({ repeats: [delay] });
    const { result } = await waiting(early.locker.acquire("k", { supersede: true }), 15);
    const last = await waiting(
      late.locker.withLock("k", ({ signal }) => sleep(31_000).then(() => signal.aborted), { supersede: true }),
      500,
    );
    await holder.release();
    await assertRejects(() => result, LockInterruptedError, "superseded");
    assertEquals(await last.result, false);
  }
});

/** A long lease is provisional if its request is slow. */
const SPENT_GRANTS: [LockOptions, Fate][] = [
  [{ ttl: 200 }, { inbound: 500 }],
  [{ ttl: 200, wait: 0 }, { inbound: 500 }],
  [{ ttl: 200, supersede: true }, { inbound: 500 }],
  [{ ttl: 60_000 }, { outbound: 2_100, inbound: 7_000 }],
  [{ ttl: 60_000, supersede: true }, { outbound: 2_100, inbound: 7_000 }],
];

for (const [terms, fate] of SPENT_GRANTS) {
  virtualTest(
    `with ${JSON.stringify(terms)}, a call whose first grant expires on its way is still interrupted`,
    async (scene) => {
      const [slow, { locker }] = [scene.process({ requestTimeout: 20_000, wait: 30_000 }), scene.process()];
      await Promise.all([slow.locker.inspect("k"), locker.inspect("k")]);
      slow.link.strike(fate);
      const first = await waiting(slow.locker.acquire("k", { interruptible, ...terms }), 100 + (fate.outbound ?? 0));
      const { supersede } = terms;
      const later = await (supersede ? locker.acquire("k", { supersede }) : locker.interrupt("k").then(() =>
        undefined
      ));
      await assertRejects(() => first.result, LockInterruptedError);
      assert(!later?.signal.aborted);
    },
  );
}

virtualTest("a process whose clock is wrong, or whose network is slow, still interrupts", async (scene) => {
  for (
    const options of [{ clocks: { skew: -3_000, rate: 1 } }, { clocks: { skew: 300_000, rate: 1 } }, { roundTrip: 900 }]
  ) {
    const { locker, machine } = scene.process(options);
    const { result } = await waiting(scene.process().locker.withLock("k", stopped, LONG), 50);
    assertEquals(await machine.run(() => locker.interrupt("k")), true);
    await result;
  }
});

virtualTest("a superseding call passes a crowd of earlier waiters, of whom none enters", async (scene) => {
  const { locker } = scene.process({ push: false });
  const holder = await locker.acquire("k", LONG);
  const { result } = await waiting(Promise.allSettled(times(100, () => locker.acquire("k", { interruptible }))), 100);
  const last = await waiting(
    scene.process().locker.withLock("k", ({ signal }) => signal.aborted, { supersede: true }),
    100,
  );
  await holder.release();
  assertEquals([await last.result, new Set((await result).map((each) => "reason" in each && each.reason.reason))], [
    false,
    new Set(["superseded"]),
  ]);
});

virtualTest(
  "a holder hears without a stream in its last ttl, and soon after its first question fails",
  async (scene) => {
    const deaf = scene.process({ push: false }).locker;
    const final = await deaf.acquire("k", { interruptible, maxHold: 9_000 });
    await deaf.interrupt("k");
    assert(await scene.timed(() => stopped(final)) < 3_400 && final.remaining);
    await final.release();

    const { locker, link } = scene.process();
    link.strike({ failure: "502 before" }, /prolong/);
    await using lease = await locker.acquire("k", LONG);
    await deaf.interrupt("k");
    assert(await scene.timed(() => stopped(lease)) < 1_200);
  },
);

virtualTest("a call that was not there is not struck", async (scene) => {
  const [{ locker, link }, other] = [scene.process({ retries: 1, push: false }), scene.process().locker];
  // Its refusal is lost, on a key that was interrupted earlier.
  const [a, b] = [await other.acquireAny(["a", "b"]), await other.acquire("b")];
  await other.interrupt("a");
  link.strike({ failure: "cut after" });
  await assertRejects(() => locker.acquire("a", { interruptible, maxWaiters: 0 }), LockBusyError);

  // It has been handed one key of its pool, and the other is interrupted.
  const { result } = await waiting(locker.acquireAny(["a", "b"], { interruptible }), 5_000);
  await a.release();
  await other.interrupt("b");
  await b.release();
  await using pooled = await result;
  assertEquals([pooled.keys, pooled.signal.aborted], [["a"], false]);
});

virtualTest("a late copy of an interrupt with a fence spares the owner's later lease", async (scene) => {
  const [{ locker }, stopper] = [scene.process({ owner: "me" }), scene.process()];
  await using first = await locker.acquire("k", LONG);
  stopper.link.strike({ repeats: [200, 70_000] });
  await stopper.locker.interrupt("k", { fence: first.fence });
  await using later = await locker.acquire("k", LONG);
  await sleep(71_000);
  assertEquals([first.signal.aborted, later.fence, later.signal.aborted], [true, first.fence, false]);
});

virtualTest("a waiter that had lost its place is superseded by a call that found the key free", async (scene) => {
  const [early, other] = [scene.process(), scene.process().locker];
  const holder = await other.acquire("k");
  const { result } = await waiting(early.machine.run(() => early.locker.acquire("k", { supersede: true })), 100);
  early.machine.pause(8_000);
  await sleep(7_000);
  await holder.release();
  await other.withLock("k", () => {}, { supersede: true });
  await assertRejects(() => result, LockInterruptedError, "superseded");
});

const old = hasHistory && await released("1a1e63a");
if (old) {
  virtualTest(
    "a lease that the released code handed over can be interrupted, and that code's own cannot",
    async (scene) => {
      const { locker } = scene.process();
      const holder = await scene.process({ library: old }).locker.acquire("k");
      assertEquals(await locker.interrupt("k"), false);
      const { result } = await waiting(locker.withLock("k", stopped, { interruptible }), 100);
      assertEquals(await holder.release(), true);
      await sleep(100);
      assertEquals(await locker.interrupt("k"), true);
      assert(await scene.timed(() => result) <= 40);
    },
  );
}

virtualTest("an interrupted waiter leaves the queue at once, even if it never hears", async (scene) => {
  const [{ locker }, doomed] = [scene.process(), scene.process()];
  await using _holder = await locker.acquire("k");
  await waiting(doomed.machine.run(() => doomed.locker.acquire("k", { interruptible })), 100);
  doomed.machine.kill();
  assertEquals([await locker.interrupt("k"), (await locker.inspect("k")).waiters], [true, []]);
});
