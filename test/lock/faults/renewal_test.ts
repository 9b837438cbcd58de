import { assert, assertEquals, assertRejects } from "@std/assert";
import { LockLostError, LockStoreError } from "../../../mod.ts";
import { Child } from "../../support/process.ts";
import { aborted, sleep, until } from "../../support/wait.ts";
import { test } from "../../support/world.ts";

for (const fault of ["bad-gateway", "hang"] as const) {
  test(`one renewal that meets ${fault} is survived`, async (world) => {
    const lease = await world.locker.acquire("k", { ttl: 1_800 });
    world.proxy.inject(fault, { times: 1 });
    await until(() => world.seen("renewed") >= 2 || lease.signal.aborted);
    assertEquals(await lease.release(), true);
  });
}

test("a holder cut off from the store sees its signal abort before the next one enters", async (world) => {
  const cut = await world.another();
  const lease = await cut.locker.acquire("k", { ttl: 600 });
  let abortedAt = Infinity;
  lease.signal.addEventListener("abort", () => abortedAt = performance.now());
  cut.proxy.inject("hang");
  await world.locker.withLock("k", () => assert(abortedAt < performance.now()));
  assert(lease.signal.reason instanceof LockLostError);
  cut.proxy.heal();
  assertEquals(await lease.release(), false);
});

test("a renewal whose answer comes late does not revive the lease", async (world) => {
  const lease = await world.locker.acquire("k", { ttl: 300, renew: false });
  world.proxy.inject("slow-reply", { ms: 400, times: 1 });
  await assertRejects(() => lease.extend(10_000), LockLostError);
  assertEquals([lease.remaining, lease.signal.aborted, await lease.release()], [0, true, false]);
});

test("a renewal that reaches the store late does not take the key back", async (world) => {
  const lease = await world.lockerWith({}, { retry: false }).acquire("k", { ttl: 200, renew: false });
  world.proxy.inject("late", { ms: 300, times: 1 });
  await assertRejects(() => lease.extend(10_000), LockStoreError);
  await sleep(450);
  assertEquals((await world.locker.inspect("k")).holders, []);
});

test("a renewal in flight during release raises no false loss", async (world) => {
  const lease = await world.locker.acquire("k", { ttl: 1_500 });
  world.proxy.inject("delay", { ms: 300, times: 1 });
  await until(() => world.proxy.traffic.requests === 2);
  assertEquals(await lease.release(), true);
  await sleep(400);
  assertEquals([lease.signal.aborted, world.seen("lost"), world.seen("error")], [false, 0, 0]);
});

test("lost data is noticed at the next renewal, or at release, which frees nobody else", async ({ locker, proxy }) => {
  const [renewing, quiet] = [await locker.acquire("a", { ttl: 900 }), await locker.acquire("b")];
  await proxy.flushData();
  await sleep(2);
  await using next = await locker.acquire("b");
  assert(await aborted(renewing.signal) instanceof LockLostError);
  assertEquals([await quiet.release(), quiet.signal.aborted], [false, true]);
  const [holder] = (await locker.inspect("b")).holders;
  assertEquals(holder.fence, next.fence);
  assert(await proxy.command("PTTL", "edge-lock#lock:b") as number <= 20_000);
});

test("a holder killed with SIGKILL frees the key within its ttl", async (world) => {
  await using child = new Child("test/fixtures/holder.ts", { args: ["1000"], env: world.env });
  await child.says(/holding/);
  const { result } = await world.enqueue("k", 1, () => world.locker.withLock("k", (lease) => lease.fence));
  await sleep(1_200);
  child.kill("SIGKILL");
  await child.code;
  // A fence is the server's time, so this measures the store and not this machine's load.
  const [seconds, micros] = await world.proxy.command("TIME") as string[];
  const freedAfter = (await result - Number(seconds) * 1e6 - Number(micros)) / 1000;
  assert(freedAfter > 0 && freedAfter < 1_250, `${freedAfter} ms`);
});

test("a process paused with SIGSTOP learns on waking that it lost the key", async (world) => {
  await using child = new Child("test/fixtures/holder.ts", { args: ["600"], env: world.env });
  await child.says(/holding/);
  child.kill("SIGSTOP");
  await world.locker.withLock("k", async () => {
    const entered = Date.now();
    child.kill("SIGCONT");
    const [, lastBelieved] = await child.says(/lost; last believed at (\d+); release gave false/);
    assert(Number(lastBelieved) < entered);
  });
});

test("clients whose clocks are minutes apart change nothing", async (world) => {
  for (const skew of [-300_000, 300_000]) {
    const first = await world.locker.acquire("k");
    await using child = new Child("test/fixtures/holder.ts", { args: ["900", `${skew}`], env: world.env });
    await world.queued("k", 1);
    await first.release();
    const [, fence] = await child.says(/holding (\d+)/);
    assertEquals(await world.locker.tryAcquire("k", { wait: 1_300 }), null);
    child.kill("SIGKILL");
    await world.locker.withLock("k", (next) => assert(first.fence < Number(fence) && Number(fence) < next.fence));
  }
});
