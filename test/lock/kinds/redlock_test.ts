import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { type RestProxy, startProxy } from "edge-lock/testing";
import {
  defineJob,
  type Lease,
  LockBusyError,
  Locker,
  type LockOptions,
  LockStoreError,
  type RedisClient,
} from "../../../mod.ts";
import type { Link } from "../../simulator/network.ts";
import { virtualTest } from "../../support/virtual.ts";
import { aborted, Overlap, sleep, times, until } from "../../support/wait.ts";
import { clientOf } from "../../support/world.ts";

async function startQuorum(size: number) {
  const proxies = await Promise.all(times(size, () => startProxy()));
  const on = (members: RestProxy[]) =>
    new Locker({ redis: members.map((proxy) => clientOf(proxy, { retry: false })), requestTimeout: 1_500 });
  return {
    proxies,
    locker: on(proxies),
    holdersOn: async (i: number) => (await on([proxies[i]]).inspect("k")).holders,
    alone: (i: number) => on([proxies[i]]),
    [Symbol.asyncDispose]: async () => void await Promise.all(proxies.map((proxy) => proxy.close())),
  };
}

const MISHAPS: Record<string, (link: Link) => unknown> = {
  "down": (link) => link.fate = () => ({ failure: "cut before" }),
  "hung": (link) => link.fate = () => ({ failure: "hang before" }),
  "restarted empty": (link) => link.store.command("FLUSHALL"),
};

/** The lease keeps others out for `wait`, and after it callers enter one at a time, with rising fences. */
async function assertKept(locker: Locker, lease: Lease, wait: number): Promise<void> {
  assertEquals([await locker.tryAcquire("k", { wait }), await lease.release()], [null, true]);
  const [overlap, fences] = [new Overlap(), [lease.fence]];
  await Promise.all(times(4, () => locker.withLock("k", ({ fence }) => (fences.push(fence), overlap.during(5)))));
  assertEquals([overlap.most, fences], [1, [...new Set(fences)].sort()]);
}

for (const stores of [3, 5]) {
  for (const [mishap, strike] of Object.entries(MISHAPS)) {
    virtualTest(`${stores} databases keep a lock with a minority ${mishap}`, async (scene) => {
      const { locker, links } = scene.process({ requestTimeout: 1_500 });
      const lease = await locker.acquire("k", { ttl: 1_500 });
      for (const link of links.slice(0, stores >> 1)) await strike(link);
      await assertKept(locker, lease, 1_600);
    }, { stores });
  }
}

virtualTest("the time spent asking comes off a quorum's lease", async (scene) => {
  await using lease = await scene.process({ roundTrip: 300 }).locker.acquire("k", { ttl: 2_000, renew: false });
  assert(lease.remaining < 1_700);
}, { stores: 3 });

Deno.test("over HTTP, a quorum keeps a lock when one of its databases is killed", async () => {
  await using quorum = await startQuorum(3);
  const lease = await quorum.locker.acquire("k");
  await until(async () => (await Promise.all(times(3, quorum.holdersOn))).every((held) => held.length));
  await quorum.proxies[0].close();
  await assertKept(quorum.locker, lease, 0);
});

Deno.test("busy and unreachable stay distinct, and a minority's grants are undone", async () => {
  await using quorum = await startQuorum(3);
  const blockers = await Promise.all([0, 1].map((i) => quorum.alone(i).acquire("k")));
  await assertRejects(() => quorum.locker.acquire("k", { wait: 0 }), LockBusyError);
  await until(async () => !(await quorum.holdersOn(2)).length, 1_000);
  for (const blocker of blockers) await blocker.release();

  const lease = await quorum.locker.acquire("j", { ttl: 600 });
  for (const i of [0, 1]) quorum.proxies[i].inject("bad-gateway");
  await assertRejects(() => quorum.locker.tryAcquire("k"), LockStoreError, "no majority");
  await until(async () => !(await quorum.holdersOn(2)).length, 1_000);
  await aborted(lease.signal);
});

Deno.test("a quorum's fence rises even when the database with the fast clock drops out", async () => {
  await using quorum = await startQuorum(3);
  const [fast, , other] = quorum.proxies;
  const record = `edge-lock/1 -\n{"fence":"${
    (Date.now() + 300_000) * 1000
  }","born":"1","waiting":0,"gone":{},"holders":{}}`;
  await fast.command("SET", "edge-lock#lock:k", record, "PX", 10_000);
  const heal = other.inject("bad-gateway");
  const first = await quorum.locker.withLock("k", (lease) => lease.fence);
  heal();
  fast.inject("bad-gateway");
  assert(await quorum.locker.withLock("k", (lease) => lease.fence) > first);
});

Deno.test("a quorum has shared leases, several keys, handles, inspection and cancellation", async () => {
  await using quorum = await startQuorum(3);
  const { locker } = quorum;
  const handle = await (await locker.acquire(["a", "b"], { mode: "shared" })).detach();
  await locker.withLock("a", () => {}, { mode: "shared", wait: 0 });
  await assertRejects(() => locker.acquire("b", { signal: AbortSignal.timeout(100) }), DOMException);
  assertEquals((await Array.fromAsync(locker.list())).map(({ key }) => key).sort(), ["a", "b"]);
  const lease = await locker.resume(handle);
  assertEquals([lease.fence, await locker.forceRelease("a")], [handle.fence, true]);
  await sleep(20);
  assertEquals(await lease.release(), false);
});

Deno.test("a quorum refuses the same database twice, and what it cannot make safe", async () => {
  await using quorum = await startQuorum(3);
  const { locker, proxies: [a, b] } = quorum;
  const again = clientOf({ ...a, url: `${a.url}/` });
  assertThrows(() => new Locker({ redis: [clientOf(a), clientOf(b), again] }), RangeError, "twice");
  for (const options of [{ limit: 2 }, { owner: "me" }, { fair: true }] satisfies LockOptions[]) {
    await assertRejects(() => locker.acquire("k", options), RangeError, `${Object.keys(options)} cannot be used`);
  }
  await assertRejects(() => locker.acquireAny(["a", "b"]), RangeError, "pool");
  await assertRejects(() => locker.once("k", () => 1), RangeError, "once");
  assertThrows(() => locker.latch("k", { count: 1 }), RangeError, "latch");
  assertThrows(() => defineJob(locker, { name: "job", run() {} }), RangeError, "job");
  assertEquals(a.traffic.requests, 0);
});

Deno.test("a quorum's second round that outlasts the lease does not bring back an old fence", async () => {
  await using quorum = await startQuorum(3);
  // The second round is held up on its way out, and answered at once, which no fault of the proxy does.
  const onward = Promise.withResolvers<void>();
  let held = 0;
  const redis = quorum.proxies.map((proxy): RedisClient => {
    const { get, scan, eval: run, evalsha } = clientOf(proxy);
    const holding = (send: RedisClient["eval"]): RedisClient["eval"] => async (script, keys, args) => {
      if (args[2].includes('"fence"') && ++held) await onward.promise;
      return send(script, keys, args);
    };
    return { get, scan, eval: holding(run), evalsha: holding(evalsha) };
  });
  const slow = new Locker({ redis }).withLock("k", (lease) => lease.fence, { ttl: 500 });
  await until(() => held === 3);
  const between = await quorum.locker.withLock("k", (lease) => lease.fence);
  onward.resolve();
  assert(await slow > between);
});
