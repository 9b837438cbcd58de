import { assert, assertEquals, assertRejects } from "@std/assert";
import { LockLostError, LockStoreError } from "../../../mod.ts";
import { assertAbout, assertCovered, gaps, sentAt, virtualTest } from "../../support/virtual.ts";
import { sleep } from "../../support/wait.ts";

const RENEWAL = /"prolong"/;
const instant = { roundTrip: 0 };

virtualTest(
  "a lease is renewed after each third of its ttl, and after a long extension when that runs low",
  async (scene) => {
    const { locker, link, events } = scene.process(instant);
    const lease = await locker.acquire("k", { ttl: 3_000 });
    await sleep(3_500);
    assertAbout(gaps(sentAt(link)), [973, 973, 973]);
    assertEquals(events.map(({ type }) => type), ["acquired", "renewed", "renewed", "renewed"]);
    await lease.extend(20_000);
    await sleep(18_000);
    assertAbout(sentAt(link, RENEWAL, 3_500), [17_750]);
    await lease.release();
    assertEquals(scene.time.timers, 0);
  },
);

virtualTest(
  "failed renewals are tried again at half the time left, and the loss has the last failure",
  async (scene) => {
    const { locker, link, events } = scene.process(instant);
    const lease = await locker.acquire("k", { ttl: 30_000 });
    link.fate = () => ({ failure: "502 before" });
    await sleep(30_000);
    const tries = sentAt(link, RENEWAL);
    assertAbout(gaps(tries).slice(0, 4), [5_000, 5_000, 4_880, 2_440]);
    assert(Math.min(...gaps(tries)) >= 15);
    const errors = events.filter((event) => event.type === "error" && event.during === "renew");
    assertEquals([errors.length, events.at(-1)!.type], [tries.length, "lost"]);
    const { message, cause } = lease.signal.reason;
    assert(message.includes("not renewed in time") && cause instanceof LockStoreError);
    assertEquals(scene.time.timers, 0);
  },
);

virtualTest("a failure that a later renewal made good is not the cause of a loss", async (scene) => {
  const { locker, link } = scene.process(instant);
  const lease = await locker.acquire("k", { ttl: 3_000, maxHold: 6_000 });
  link.strike({ failure: "502 before" });
  await sleep(6_000);
  assertEquals([lease.signal.reason.cause, /maxHold/.test(lease.signal.reason.message)], [undefined, true]);
});

virtualTest("a lease whose term reaches maxHold is not renewed again", async (scene) => {
  for (const localTurns of [1, 2]) {
    const { locker, link } = scene.process({ ...instant, localTurns });
    const lease = await locker.acquire(`k${localTurns}`, { ttl: 3_000, maxHold: 3_500 });
    await sleep(3_400);
    assertEquals([sentAt(link, RENEWAL).length, lease.signal.aborted], [1, false]);
    await sleep(100);
    assert(lease.signal.aborted);
  }
});

virtualTest("a lease that is not renewed sends nothing, or with an owner asks near its end", async (scene) => {
  for (const [owner, expected] of [[undefined, []], ["me", [2_760, 2_810]]] as const) {
    const [{ locker, link, events }, started] = [scene.process(), scene.now];
    await locker.acquire("k", { ttl: 3_000, renew: false, owner });
    await sleep(3_100);
    assertAbout(sentAt(link, RENEWAL, started), [...expected]);
    assertEquals(events.map(({ type }) => type), ["acquired", "lost"]);
  }
});

virtualTest("a release ends the wait for a renewal that hangs, and leaves no timer or error", async (scene) => {
  const { locker, link, events } = scene.process(instant);
  const lease = await locker.acquire("k", { ttl: 3_000 });
  link.strike({ failure: "hang before" }, RENEWAL);
  await sleep(1_000);
  await lease.release();
  await sleep(1);
  assertEquals([scene.time.timers, events.map(({ type }) => type)], [0, ["acquired", "released"]]);
});

virtualTest("extend reports its failure, and a loss that comes while it waits", async (scene) => {
  const { locker, link, events } = scene.process({ ttl: 1_000, renew: false });
  const lease = await locker.acquire("k");
  await assertRejects(() => lease.extend(1), RangeError, "ttl");
  link.strike({ failure: "502 before" });
  await assertRejects(() => lease.extend(), LockStoreError);
  assertEquals(events.map((event) => "during" in event ? event.during : event.type), ["acquired", "renew"]);
  link.strike({ failure: "502 before", inbound: 2_000 });
  await assertRejects(() => lease.extend(), LockLostError);

  const forced = await locker.acquire("k");
  await locker.forceRelease("k");
  await assertRejects(() => forced.extend(), LockLostError, "no longer has it");
  const before = [link.requests, events.length];
  await assertRejects(() => forced.extend(), LockLostError);
  assertEquals([link.requests, events.length, forced.remaining], [...before, 0]);
  assertEquals(events.filter(({ type }) => type === "renewed"), []);
});

virtualTest("an extension whose answer comes after the lease has ended is no renewal", async (scene) => {
  const { locker, link, events } = scene.process({ ttl: 1_000, renew: false });
  const lease = await locker.acquire("k");
  link.strike({ inbound: 1_500 });
  await assertRejects(() => lease.extend(60_000), LockLostError);
  assertEquals([events.map(({ type }) => type), scene.time.timers], [["acquired", "lost"], 0]);
});

virtualTest("of two extensions whose answers cross, the later and longer one stands", async (scene) => {
  const { locker, link } = scene.process({ ttl: 3_000 });
  const lease = await locker.acquire("k");
  await lease.extend(2_000);
  link.strike({ outbound: 1_000 });
  await Promise.all([lease.extend(2_500), sleep(1).then(() => lease.extend(60_000))]);
  assert(lease.remaining > 55_000);
  await assertCovered(scene, lease);
  await lease.release();
});

virtualTest("a resumed lease can be shortened at once, and takes the terms that it is given", async (scene) => {
  const { locker } = scene.process(instant);
  const first = await locker.acquire(["a", "b"], { ttl: 60_000, renew: false, cooldown: 700 });
  await first.extend();
  const resumed = await locker.resume(await first.detach(), { ttl: 90_000 });
  const left = async () => (await locker.inspect("b")).holders.map(({ remaining }) => remaining);
  assertEquals(await left(), [90_000]);
  await resumed.extend(1_000);
  assertEquals(await left(), [1_000]);
  await resumed.release();
  assertEquals(await left(), [700]);
});

virtualTest("resume refuses a handle with another fence, or whose answer comes too late", async (scene) => {
  const { locker, link } = scene.process({ ttl: 1_000 });
  const handle = await (await locker.acquire("k")).detach();
  for (const fence of [handle.fence - 1, handle.fence + 1]) {
    await assertRejects(() => locker.resume({ ...handle, fence }), LockLostError);
  }
  const before = link.requests;
  await assertRejects(() => locker.resume(handle, { signal: AbortSignal.abort(new EvalError()) }), EvalError);
  await sleep(1);
  assertEquals(link.requests, before);
  link.strike({ inbound: 1_000 });
  await assertRejects(() => locker.resume(handle), LockLostError, "before it was resumed");
});

virtualTest("a resumed lease that is not renewed still hears of its owner's extension", async (scene) => {
  const { locker } = scene.process({ owner: "me", ttl: 1_000, renew: false });
  const resumed = await scene.process().locker.resume(await (await locker.acquire("k")).detach());
  await locker.acquire("k", { ttl: 5_000, reentry: "extend" });
  await sleep(2_000);
  await assertCovered(scene, resumed);
});

virtualTest("a slow acquire whose caller is still there gets its whole lease", async (scene) => {
  const { locker, link } = scene.process();
  await locker.inspect("k");
  link.strike({ outbound: 4_200 });
  await using lease = await locker.acquire("k", { ttl: 60_000 });
  assert(lease.remaining > 55_000);
});

virtualTest("a renewal that shortens a lease tells its waiter when to look", async (scene) => {
  const holder = await scene.process().locker.acquire("k", { ttl: 60_000, renew: false });
  const entered = scene.process().locker.withLock("k", () => scene.now);
  await sleep(80);
  await holder.extend(400);
  assertAbout([await entered], [510], 40);
});

virtualTest("an old answer does not wind back the count of renewals, so the next extension applies", async (scene) => {
  const { locker, link } = scene.process({ renew: false });
  await using lease = await locker.acquire("k");
  link.strike({ inbound: 500 });
  await Promise.all([lease.extend(60_000), sleep(50).then(() => lease.extend(5_000))]);
  await lease.extend(30_000);
  assert(lease.remaining > 29_000);
  await assertCovered(scene, lease);
});
