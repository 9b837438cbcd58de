import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { type Lease, LockLostError, LockStoreError } from "../../../mod.ts";
import { assertAbout, assertCovered, gaps, sentAt, virtualTest, waiting } from "../../support/virtual.ts";
import { sleep } from "../../support/wait.ts";

const ENDINGS: Record<string, (lease: Lease) => Promise<unknown>> = {
  released: (lease) => lease.release(),
  detached: (lease) => lease.detach(),
  "maxHold": () => sleep(2_000),
};

for (const [why, end] of Object.entries(ENDINGS)) {
  virtualTest(`a lease that has ended (${why}) does nothing more, and lets waitUntil go`, async (scene) => {
    let pending = 0;
    const waitUntil = (work: Promise<unknown>) => void (pending++, work.then(() => pending--));
    const { locker, link } = scene.process({ waitUntil, maxHold: 2_000, ttl: 1_000 });
    const lease = await locker.acquire("k");
    await sleep(100);
    assertEquals(pending, 1);
    await end(lease);
    await sleep(1);
    const before = link.requests;
    assertThrows(() => lease.holdUntil(sleep(0)), LockLostError, why);
    await assertRejects(() => lease.extend(), LockLostError, why);
    if (why === "detached") assertEquals([await lease.detach(), await lease.release()], [lease.toJSON(), false]);
    else await assertRejects(() => lease.detach(), LockLostError, why);
    await sleep(1);
    assertEquals([pending, lease.remaining, link.requests, scene.time.timers], [0, 0, before, 0]);
    assertEquals(lease.signal.aborted, why === "maxHold");
  });
}

virtualTest("a lease that is not renewed gives waitUntil only its release and its holdUntil work", async (scene) => {
  const ends: number[] = [];
  const waitUntil = (work: Promise<unknown>) => void work.then(() => ends.push(scene.now));
  const { locker, events } = scene.process({ waitUntil, renew: false });
  await locker.withLock("k", (lease) => {
    assertThrows(() => lease.holdUntil(7 as never), TypeError, "promise");
    lease.holdUntil(sleep(100).then(() => JSON.parse("")));
  });
  await sleep(500);
  assertEquals(ends, [120, 140, 140]);
  assertEquals(events.map((event) => "during" in event ? event.during : event.type), [
    ...["acquired", "background", "released"],
  ]);
});

virtualTest("a listener's promise goes to waitUntil, and other values do not", async (scene) => {
  const kept: Promise<unknown>[] = [];
  const onEvent = [() => Promise.reject(new Error("dropped")), () => ({ catch: () => Promise.resolve() })];
  await scene.process({ onEvent, renew: false, waitUntil: (work) => void kept.push(work) }).locker.acquire("k");
  assertEquals(await Promise.all(kept), [undefined]);
});

virtualTest(
  "releasing a lost lease frees the key, gives false, and reports neither success nor failure",
  async (scene) => {
    for (const failure of [undefined, "502 before"] as const) {
      const { locker, link, events } = scene.process({ ttl: 60_000, renew: false });
      const lease = await locker.acquire("k");
      await sleep(59_400);
      link.strike({ failure });
      assertEquals([await lease.release(), lease.signal.aborted], [false, true]);
      await sleep(100);
      assertEquals([(await locker.inspect("k")).holders, events.map(({ type }) => type)], [[], ["acquired", "lost"]]);
      assertThrows(() => lease.throwIfLost(), LockLostError, "not renewed");
    }
  },
);

virtualTest("releases that overlap send one request", async (scene) => {
  const { locker, link } = scene.process();
  const lease = await locker.acquire("k");
  const answers = [lease.release(), sleep(5).then(() => lease.release()), sleep(50).then(() => lease.release())];
  assertEquals([await Promise.all(answers), link.requests], [[true, true, true], 2]);
});

virtualTest("a failed release is retried ever less often, for five minutes at most", async (scene) => {
  const { locker, link } = scene.process({ roundTrip: 0, ttl: 3_600_000 });
  const lease = await locker.acquire("k");
  await sleep(1);
  link.fate = () => ({ failure: "502 before" });
  await assertRejects(() => lease.release(), LockStoreError);
  await lease[Symbol.asyncDispose]();
  await sleep(400_000);
  const tries = sentAt(link, /./, 1);
  assertAbout(gaps(tries).slice(0, 7), [50, 250, 1_000, 2_000, 4_000, 8_000, 8_000]);
  assertAbout([tries.at(-1)!], [299_900], 100);
});

virtualTest("the retries of a release last as long as an extension would have", async (scene) => {
  const { locker, link } = scene.process({ roundTrip: 0, ttl: 1_000 });
  const lease = await locker.acquire("k");
  await lease.extend(20_000);
  await sleep(5_000);
  link.fate = () => ({ failure: "502 before" });
  await lease.release().catch(() => {});
  await sleep(60_000);
  assertAbout([sentAt(link).at(-1)!], [19_900], 100);
});

virtualTest("nothing is retried once the store has refused the REST token", async (scene) => {
  for (const failures of [0, 1]) {
    const { locker, link } = scene.process();
    const lease = await locker.acquire(`k${failures}`);
    if (failures) link.strike({ failure: "502 before" });
    link.fate = () => ({ error: "WRONGPASS invalid password" });
    await assertRejects(() => lease.release(), LockStoreError);
    await sleep(10_000);
    assertEquals(link.requests, 2 + failures);
    await assertRejects(() => locker.acquire("j"), LockStoreError, "unauthorized");
    await sleep(10_000);
    assertEquals(link.requests, 3 + failures);
  }
});

virtualTest(
  "a failed call with a long ttl tries three times to leave, and waits a second at most to hear of it",
  async (scene) => {
    const ends: number[] = [];
    const waitUntil = (work: Promise<unknown>) => void work.then(() => ends.push(scene.now));
    const { locker, link, events } = scene.process({ roundTrip: 0, waitUntil });
    link.fate = () => ({ failure: "502 before" });
    await assertRejects(() => locker.acquire("k", { ttl: 60_000 }), LockStoreError);
    assertAbout([...sentAt(link), ...ends], [0, 0, 50, 300, 300]);
    link.strike({ failure: "502 before" });
    link.fate = () => ({ failure: "hang before" });
    assertAbout([await scene.timed(() => assertRejects(() => locker.acquire("k"), LockStoreError))], [1_000]);
    assertEquals(events.map((event) => "during" in event && event.during), ["acquire", "acquire"]);
  },
);

virtualTest("a call whose signal has aborted sends nothing, and is reported as cancelled", async (scene) => {
  const { locker, link, events } = scene.process();
  await assertRejects(() => locker.acquire("k", { signal: AbortSignal.abort(new EvalError()) }), EvalError);
  await sleep(1);
  assertEquals([link.requests, events.map(({ type }) => type)], [0, ["cancelled"]]);
});

virtualTest(
  "detach costs a request only for a lease that was just handed over, and a failure keeps the lease",
  async (scene) => {
    const { locker, link } = scene.process();
    const handedOver = async () => {
      const holder = await scene.process().locker.acquire("k");
      const { result } = await waiting(locker.acquire("k"), 100);
      await holder.release();
      return await result;
    };
    const extended = await handedOver();
    await extended.extend();
    assertEquals(await scene.timed(() => extended.detach()), 0);
    await locker.forceRelease("k");

    const lease = await handedOver();
    link.strike({ failure: "502 before" });
    await assertRejects(() => lease.detach(), LockStoreError);
    await assertCovered(scene, lease);
    assertEquals(await scene.timed(() => lease.detach()), 20);
    assert((await locker.inspect("k")).holders[0].remaining > 9_900);
  },
);

virtualTest("a hung store ends every call, and the same Locker works afterwards", async (scene) => {
  const { locker, link } = scene.process({ requestTimeout: 500, wait: Infinity });
  await using _taken = await scene.process().locker.acquire("taken");
  const own = await locker.acquire("own", { ttl: 60_000 });
  const patient = await waiting(locker.acquire("taken"), 100);
  const brief = await waiting(locker.acquire("taken", { wait: 1_500 }), 100);
  link.fate = () => ({ failure: "hang before" });
  const latch = locker.latch("gate", { count: 1 });
  const ended = await Promise.all([
    () => patient.result,
    () => brief.result,
    () => locker.acquire("k"),
    () => locker.resume(own.toJSON()),
    () => own.release(),
    () => locker.once("value", () => 1),
    () => latch.wait(),
    () => latch.countDown("a"),
    () => locker.inspect("k"),
    () => locker.list().next(),
    () => locker.forceRelease("k"),
  ].map((call) => scene.timed(() => assertRejects(call, LockStoreError, "timeout"))));
  assert(ended[0] < 15_000 && ended.slice(1).every((ms) => ms < 3_000), `${ended}`);
  link.fate = () => ({});
  assertEquals([await own.release(), await locker.withLock("k", () => 1)], [true, 1]);
});

virtualTest("every call on a lost lease throws the error that its signal has", async (scene) => {
  const lease = await scene.process().locker.acquire("k", { ttl: 100, renew: false });
  await sleep(100);
  for (const call of [() => lease.extend(), () => lease.detach()]) {
    assert(await assertRejects(call, LockLostError) === lease.signal.reason);
  }
});

virtualTest(
  "withLock reports a loss that only its release finds, and a wait's events have held no time",
  async (scene) => {
    const { locker, events } = scene.process();
    const work = () => locker.acquire("k", { wait: 100 }).catch(() => locker.forceRelease("k"));
    await assertRejects(() => locker.withLock("k", work), LockLostError, "no longer has it");
    assertEquals(events.map(({ type, held }) => `${type} ${held}`), ["acquired 0", "queued 0", "busy 0", "lost 160"]);
  },
);

virtualTest("only the first two retries of a release keep a process alive", async (scene) => {
  const { locker, link } = scene.process({ ttl: 60_000 });
  const lease = await locker.acquire("k");
  const [{ setTimeout }, unheld] = [globalThis, [] as number[]];
  const noting = (callback: () => void, ms: number) =>
    Object.assign(setTimeout(callback, ms), { unref: () => unheld.push(ms) });
  scene.time.replace(globalThis, "setTimeout", noting);
  link.fate = () => ({ failure: "502 before" });
  await lease.release().catch(() => sleep(2_000));
  assertEquals(unheld, [1_000, 2_000]);
});
