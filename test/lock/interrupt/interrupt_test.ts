// Interrupting, through the real client and a real Redis. races_test.ts has the races.
import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { type Lease, Locker, LockInterruptedError, LockLostError, type LockOptions } from "../../../mod.ts";
import { aborted, times, until } from "../../support/wait.ts";
import { clientOf, test } from "../../support/world.ts";

const interruptible = true;

test("an interrupted holder is told, keeps the lock while it tidies up, and gives its value", async (world) => {
  const other = (await world.another()).locker;
  const value = await world.locker.withLock("k", async (lease) => {
    assertEquals((await other.inspect("k")).holders[0].interruptible, true);
    assertEquals(await other.interrupt("k", { reason: "stop,\n<now>" }), true);
    const error = await aborted(lease.signal);
    assert(error instanceof LockInterruptedError);
    assertEquals([error.code, error.key, error.reason], ["interrupted", "k", "stop,\n<now>"]);
    lease.throwIfLost();
    await lease.extend();
    assertEquals(await other.tryAcquire("k"), null);
    assertEquals((await other.inspect("k")).holders[0].interrupted, { reason: "stop,\n<now>" });
    return "partial";
  }, { interruptible, ttl: 600_000 });
  assertEquals([value, world.events.map(({ type }) => type)], ["partial", [
    "acquired",
    "interrupted",
    "renewed",
    "released",
  ]]);
});

test("interruptible waiters reject, and plain callers are left alone", async (world) => {
  const { locker } = world;
  assertEquals(await locker.interrupt("k"), false);
  const holder = await locker.acquire("k");
  assertEquals(await locker.interrupt("k"), false);
  const first = await world.enqueue("k", 1, () => locker.acquire("k", { interruptible }));
  const plain = await world.enqueue("k", 2, () => locker.withLock("k", ({ signal }) => signal.aborted));
  assertEquals(await locker.interrupt("k"), true);
  assertEquals((await assertRejects(() => first.result, LockInterruptedError)).reason, undefined);
  assertEquals([holder.signal.aborted, await holder.release(), await plain.result], [false, true, false]);
  assertEquals([world.seen("interrupted"), world.seen("error")], [1, 0]);
});

test("a superseding call stops the holder and earlier waiters, and enters after the holder has left", async (world) => {
  const log: string[] = [];
  const reply = (name: string) =>
    world.locker.withLock("k", async ({ signal }) => {
      log.push(`${name} begins`);
      if (name !== "third") log.push((await aborted(signal) as LockInterruptedError).reason!);
      log.push(`${name} ends`);
    }, { supersede: true, maxWaiters: 1 });
  const first = reply("first");
  await until(() => log.length);
  const [second] = await Promise.allSettled([reply("second"), reply("third"), first]);
  assertEquals(second.status === "rejected" && second.reason.reason, "superseded");
  assertEquals(log, ["first begins", "superseded", "first ends", "third begins", "third ends"]);
});

test("a holder that ignores its signal loses the lease after its grace, before the next enters", async (world) => {
  const deaf = await world.locker.acquire("k", { interruptible, grace: 100, ttl: 600_000 });
  await world.locker.withLock("k", () => assertThrows(() => deaf.throwIfLost(), LockLostError, "grace"), {
    supersede: true,
  });
  assertEquals(await deaf.release(), false);
});

test("with a fence, only that holder is interrupted, in a crowd too", async (world) => {
  for (const count of [3, 150]) {
    const key = `${count}`;
    const options = { interruptible, mode: "shared", ttl: 600_000, grace: 600_000 } as const;
    const readers = await Promise.all(times(count, () => world.locker.acquire(key, options)));
    const told = () => readers.filter(({ signal }) => signal.aborted);
    assertEquals(await world.locker.interrupt(key, { fence: 1 }), false);
    assertEquals(await world.locker.interrupt(key, { fence: readers[1].fence }), true);
    await until(() => told().length);
    assert(told().length === 1 && told()[0] === readers[1] && world.proxy.traffic.streams <= 64);
    assertEquals(await world.locker.interrupt(key), true);
    await until(() => told().length === count);
    assert((await Promise.all(readers.map((reader) => reader.release()))).every(Boolean));
  }
});

test("a lease on several keys is interrupted through any of them, also after a resume", async ({ locker }) => {
  const detached = await (await locker.acquire(["a", "b"], { interruptible })).detach();
  const resumed = await locker.resume(detached);
  assertEquals(await locker.interrupt("b"), true);
  await aborted(resumed.signal);
  await using again: Lease = await locker.resume(await resumed.detach());
  assert(again.signal.reason instanceof LockInterruptedError);
});

test("a Locker's default makes none of the library's own leases interruptible", async (world) => {
  const locker = world.lockerWith({ supersede: true });
  assertEquals(await locker.once("k", () => locker.interrupt("once:k")), false);
});

test("what cannot be interrupted is refused by name, before any request", async ({ locker, proxy }) => {
  const refusals: [LockOptions, string][] = [
    [{ interruptible, localTurns: 2 }, "localTurns"],
    [{ interruptible, renew: false }, "renew"],
    [{ interruptible, grace: -1 }, "grace"],
    [{ supersede: true, mode: "shared" }, "shared"],
    [{ supersede: true, limit: 2 }, "limit"],
    [{ supersede: true, owner: "me" }, "owner"],
    [{ supersede: true, fair: false }, "fair"],
    [{ supersede: true, wait: 0 }, "wait"],
    [{ supersede: true, maxWaiters: 0 }, "maxWaiters"],
    [{ supersede: true, interruptible: false }, "interruptible"],
  ];
  for (const [options, name] of refusals) await assertRejects(() => locker.acquire("k", options), RangeError, name);
  await assertRejects(() => locker.acquire("k", { grace: 1 }), TypeError, "interruptible");
  await assertRejects(() => locker.acquire(["a", "b"], { supersede: true }), RangeError, "several keys");
  await assertRejects(() => locker.tryAcquire("k", { supersede: true }), RangeError, "wait");
  await assertRejects(() => locker.interrupt("k", { reason: "é".repeat(129) }), RangeError, "reason");
  await assertRejects(() => locker.interrupt("k", { fence: 1.5 }), RangeError, "fence");
  const quorum = new Locker({ redis: ["a", "b", "c"].map((token) => clientOf(proxy, { token })) });
  await assertRejects(() => quorum.acquire("k", { interruptible }), RangeError, "several databases");
  await assertRejects(() => quorum.interrupt("k"), RangeError, "several databases");
  assertEquals(proxy.traffic.requests, 0);
});
