import { assert, assertEquals, assertRejects } from "@std/assert";
import { type Lease, type Locker, LockLostError } from "../../../mod.ts";
import { assertCovered, virtualTest, waiting } from "../../support/virtual.ts";
import { sleep } from "../../support/wait.ts";

const owner = "me";

virtualTest("a heartbeat that crosses a hand-over never shortens what was announced", async (scene) => {
  // The release comes at every phase of the first waiter's heartbeat.
  for (let phase = 0; phase < 2_400; phase += 300) {
    const key = `k${phase}`;
    const { locker } = scene.process({ roundTrip: 300, owner });
    const holder = await scene.process().locker.acquire(key);
    const first = await waiting(locker.acquire(key, { ttl: 2_000 }), 400);
    const second = await waiting(locker.acquire(key, { ttl: 60_000, reentry: "extend" }), 1_000 + phase);
    await holder.release();
    const [short, long] = await Promise.all([first.result, second.result]);
    await long.release();
    for (let i = 0; i < 4; i++) await assertCovered(scene, short).then(() => sleep(200));
    assert((await locker.inspect(key)).holders[0].remaining > 55_000);
    await short.release();
  }
});

virtualTest("a lease that is not renewed learns at once of an extension from its own process", async (scene) => {
  const { locker } = scene.process({ owner, renew: false });
  const outer = await locker.acquire("k", { ttl: 2_000 });
  await locker.withLock("k", () => {}, { ttl: 60_000, reentry: "extend" });
  assert(outer.remaining > 59_000);
  await assertCovered(scene, outer);
  await sleep(58_000);
  assert(!outer.signal.aborted);
  await sleep(2_000);
  assert(outer.signal.aborted);
});

virtualTest("and of one from another process, before it would have ended", async (scene) => {
  for (const roundTrip of [2, 400]) {
    const { locker, link } = scene.process({ owner, renew: false, roundTrip });
    const acquired = await locker.acquire("k", { ttl: 5_000 });
    const outer = roundTrip > 2 ? acquired : await locker.resume(await acquired.detach());
    await scene.process({ owner }).locker.withLock("k", () => {}, { ttl: 60_000, reentry: "extend" });
    const before = link.requests;
    await sleep(10_000);
    assert(outer.remaining > 45_000 && link.requests === before + 1);
    await outer.release();
  }
});

virtualTest("an extension on only some of a lease's keys does not count", async (scene) => {
  const { locker } = scene.process({ owner, renew: false });
  const outer = await locker.acquire(["a", "b"], { ttl: 2_000 });
  await locker.withLock("a", () => {}, { ttl: 60_000, reentry: "extend" });
  assert(outer.remaining < 2_000);
  await sleep(2_000);
  assert(outer.signal.aborted);
});

virtualTest(
  "an extension whose reply is overtaken by a shortening, or by the lease's end, does not count",
  async (scene) => {
    const { locker, link } = scene.process({ owner, renew: false });
    for (const [key, ttl] of [["shortened", 5_000], ["ended", 300]] as const) {
      const outer = await locker.acquire(key, { ttl });
      link.strike({ inbound: 500 }, /"extend"/);
      const inner = await waiting(locker.acquire(key, { ttl: 60_000, reentry: "extend" }), 50);
      if (key === "shortened") await outer.extend(1_000);
      else link.fate = ({ text }) => text.includes('"prolong"') ? { failure: "hang before" } : {};
      await (await inner.result).release();
      assert(outer.remaining < 1_000, key);
    }
  },
);

virtualTest("a pushed grant is timed from the waiter's last request, not from its arrival", async (scene) => {
  const [holder, { locker, link }] = [scene.process(), scene.process()];
  await learnThatPushWorks(holder.locker, locker);
  link.streamFate = () => ({ delay: 900 });
  const held = await holder.locker.acquire("k");
  const { result } = await waiting(locker.acquire("k", { ttl: 4_000, renew: false }), 300);
  await held.release();
  const before = link.requests;
  const lease = await result;
  assertEquals(link.requests, before);
  await assertCovered(scene, lease);
});

virtualTest(
  "a pushed grant that has since expired is not believed, even after the store's clock steps back",
  async (scene) => {
    const [holder, { locker, link }] = [scene.process(), scene.process()];
    await learnThatPushWorks(holder.locker, locker);
    link.streamFate = () => ({ delay: 4_000 });
    const held = await holder.locker.acquire("k");
    const { result } = await waiting(locker.acquire("k", { ttl: 500 }), 100);
    await held.release();
    await sleep(600);
    const rival = await holder.locker.acquire("k");
    await scene.store.stepClockBack(60_000);
    assertEquals(await Promise.race([result, sleep(8_000)]), undefined);
    await rival.release();
    await (await result).release();
  },
);

virtualTest("the answer to a renewal from before a shortening is not believed", async (scene) => {
  const { locker, link, events } = scene.process();
  const lease = await locker.acquire("k", { renew: false });
  link.strike({ inbound: 300 });
  const { result } = await waiting(lease.extend(60_000), 50);
  await lease.extend(1_000);
  await result;
  assert(lease.remaining < 1_000);
  assertEquals(events.map(({ type }) => type), ["acquired", "renewed"]);
  await assertCovered(scene, lease);
});

virtualTest("a renewal from before a shortening does not undo it when it arrives", async (scene) => {
  const { locker, link } = scene.process();
  const lease = await locker.acquire("k", { renew: false });
  link.strike({ outbound: 300 });
  const { result } = await waiting(lease.extend(60_000), 50);
  await lease.extend(1_000);
  await result;
  assert((await locker.inspect("k")).holders[0].remaining < 1_000);
});

virtualTest("a shortening that a resumed holder left in flight does not cut the next one's lease", async (scene) => {
  const { locker, link } = scene.process({ renew: false });
  const first = await locker.resume(await (await locker.acquire("k")).detach());
  link.strike({ failure: "502 before" });
  link.strike({ failure: "502 before", repeats: [500] });
  for (const _ of [1, 2]) await first.extend(1_000).catch(() => {});
  await scene.store.stepClockBack(5_000);
  const second = await locker.resume(await first.detach(), { ttl: 30_000 });
  await sleep(700);
  await assertCovered(scene, second);
});

virtualTest("a lease that is resumed just before its maxHold is refused, or aborts in time", async (scene) => {
  const { locker, machine } = scene.process({ roundTrip: 0, clocks: { skew: 0, rate: 0.991 }, maxHold: 200 });
  let resumed = 0;
  for (let left = 1; left <= 40; left++) {
    const handle = await machine.run(async () => (await locker.acquire(`k${left}`)).detach());
    const endsAt = scene.now + (await locker.inspect(`k${left}`)).holders[0].remaining;
    await scene.time.sleep(endsAt - left - scene.now);
    const lease = await machine.run(() => locker.resume(handle)).catch((error) =>
      assert(error instanceof LockLostError)
    );
    if (!lease) continue;
    resumed++;
    const signal = machine.run(() => lease.signal);
    const abortedAt = await new Promise<number>((resolve) => signal.onabort = () => resolve(scene.now));
    assert(abortedAt < endsAt, `with ${left} ms left, it aborted ${abortedAt - endsAt} ms after the key was free`);
  }
  assert(resumed > 30);
});

virtualTest("a holder whose clock runs 0.9% slow still stops believing first", async (scene) => {
  const { locker, machine } = scene.process({ clocks: { skew: 0, rate: 0.991 }, roundTrip: 1 });
  for (const ttl of [100, 10_000, 600_000]) {
    const lease = await machine.run(() => locker.acquire("k", { ttl, renew: false }));
    const { signal } = machine.run(() => ({ signal: lease.signal }));
    const { holders } = await scene.process({ roundTrip: 0 }).locker.inspect("k");
    await sleep(holders[0].remaining - 5);
    assert(signal.aborted, `${ttl}`);
    await sleep(10);
  }
});

virtualTest("a lease ends by whichever of the holder's two clocks says more", async (scene) => {
  for (const jump of [20_000, -20_000]) {
    const { locker, machine } = scene.process({ clocks: { skew: 0, rate: 1 } });
    const lease = await machine.run(() => locker.acquire(`k${jump}`, { renew: false }));
    machine.clocks.skew += jump;
    assertEquals(machine.run(() => lease.remaining > 0 && lease.remaining < 10_000), jump < 0);
  }
});

virtualTest("at any round trip up to 3 s, leases that are handed over are kept", async (scene) => {
  for (const [roundTrip, ttl] of [[2_000, 60_000], [3_000, 60_000], [1_000, 10_000], [2_000, 10_000]]) {
    const { locker } = scene.process({ roundTrip, ttl, wait: Infinity });
    await Promise.all([1, 3, 5, 7].map((i) => locker.withLock("k", () => sleep(6_000 + i * 310))));
  }
});

virtualTest(
  "a handed-over lease with a long ttl, or one that is extended first, outlasts 7 s of computation",
  async (scene) => {
    for (const ttl of [10_000, 60_000]) {
      const [holder, { locker, machine }] = [await scene.process().locker.acquire("k"), scene.process()];
      const compute = async (lease: Lease) => {
        if (ttl === 10_000) await lease.extend();
        machine.pause(7_000);
        await sleep(1);
      };
      const { result } = await waiting(machine.run(() => locker.withLock("k", compute, { ttl })), 500);
      await holder.release();
      await result;
    }
  },
);

virtualTest("maxHold counts from the grant, for a waiter that polls too", async (scene) => {
  for (const push of [true, false]) {
    const { locker } = scene.process({ push });
    const holder = await locker.acquire("k");
    const { result } = await waiting(locker.acquire("k", { maxHold: 500 }), 5_000);
    await holder.release();
    const lease = await result;
    assert(lease.remaining > 380 && lease.remaining < 500, `${lease.remaining}`);
    assert(await scene.timed(() => locker.withLock("k", () => {})) < 700);
    await assertRejects(() => lease.extend(), LockLostError, "maxHold");
  }
});

virtualTest("a joined hold that is not renewed ends with the owner's others, also after waiting", async (scene) => {
  const { locker } = scene.process({ owner, renew: false });
  const holder = await scene.process().locker.acquire("k");
  const first = await waiting(locker.acquire("k", { ttl: 3_000 }), 100);
  const second = await waiting(locker.acquire("k", { ttl: 9_000 }), 100);
  await holder.release();
  const [outer, inner] = await Promise.all([first.result, second.result]);
  assert(inner.remaining <= 3_000 && inner.remaining > 2_500 && inner.fence === outer.fence);
});

async function learnThatPushWorks(holder: Locker, waiter: Locker): Promise<void> {
  const held = await holder.acquire("warm-up");
  const { result } = await waiting(waiter.withLock("warm-up", () => {}), 200);
  await held.release();
  await result;
}

virtualTest("a long maxHold is the holder's to its last second", async (scene) => {
  await using lease = await scene.process().locker.acquire("k", { maxHold: 600_000 });
  await sleep(599_000);
  await assertCovered(scene, lease);
});
