// The samples are what release 0.1 stored, with the lock's expiries moved to the year 2100. Never edit them:
// a new format gets a folder of its own.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { defineJob, type LeaseHandle, LockLostError, LockStoreError, UsageStats } from "../../mod.ts";
import { test, type World } from "../support/world.ts";
import singleUse from "./single_use/handles.json" with { type: "json" };
import envelope from "./v1/envelope.json" with { type: "json" };
import handle from "./v1/handle.json" with { type: "json" };
import commands from "./v1/redis.json" with { type: "json" };

async function restore({ proxy }: World): Promise<void> {
  for (const [name, key, ...args] of commands) {
    await proxy.command(name, key, ...args);
    await proxy.command("PEXPIRE", key, 60_000);
  }
}

test("a version 1 record and handle open whole, and the key passes to the stored waiter", async (world) => {
  await restore(world);
  const { holders: [holder], waiters } = await world.locker.inspect("order:42");
  assertEquals([holder.fence, holder.owner, holder.meta], [handle.fence, "billing", { attempt: 1 }]);
  assertEquals([waiters.map(({ mode }) => mode), await world.locker.tryAcquire("order:42")], [["shared"], null]);

  const lease = await world.locker.resume(handle as LeaseHandle);
  assertEquals([lease.toJSON(), await lease.release()], [handle, true]);
  const [next] = (await world.locker.inspect("order:42")).holders;
  assert(next.mode === "shared" && next.fence > handle.fence);
});

test("of two version 2 handles, only the one that the stored record has not counted resumes", async (world) => {
  await world.proxy.command("SET", "edge-lock#lock:export", singleUse.record, "PX", 60_000);
  await assertRejects(() => world.locker.resume(singleUse.used as LeaseHandle), LockLostError);
  await using lease = await world.locker.resume(singleUse.unused as LeaseHandle);
  assertEquals(lease.fence, singleUse.unused.fence);
});

test("a version 1 envelope runs on, with the attempt, marker and rate that were stored for it", async (world) => {
  await restore(world);
  const job = defineJob(world.locker, {
    name: "sync",
    key: (args: typeof envelope.args) => args.account,
    unique: "until-done",
    ordered: true,
    rate: { limit: 2, per: 3_600_000 },
    run: (args, { attempt }) => ({ ...args, attempt }),
  });
  // The stored retry was due when the sample was made, which on this machine's clock may be yet to come.
  const due = await job.process({ ...envelope, attempt: 1 });
  const outcome = due.status === "deferred" ? await job.process(due.envelope) : due;
  assertEquals(outcome, { status: "done", value: { account: "a1", page: 2, attempt: 2 } });
  const third = await job.run(envelope.args);
  assertEquals(third.status === "deferred" && third.reason, "rate");
  assertEquals(await job.clearUnique(envelope.args), false);
});

test("a version 1 cached value, latch and statistics open", async (world) => {
  await restore(world);
  assertEquals(await world.locker.once("rates", () => ({})), { eur: "1.1" });
  assertEquals(await world.locker.latch("shards", { count: 2 }).countDown("b"), 0);
  assertEquals((await new UsageStats({ redis: world.redis }).totals("team", "billing")).grants, 1);
});

test("a record of a later version is refused, and left as it is", async ({ locker, proxy }) => {
  const lease = await locker.acquire("k");
  await proxy.command("SET", "edge-lock#lock:k", "edge-lock/2 something new", "PX", 60_000);
  await assertRejects(() => locker.tryAcquire("k"), LockStoreError, "format");
  await assertRejects(() => lease.release(), LockStoreError, "format");
  assertEquals(await proxy.command("GET", "edge-lock#lock:k"), "edge-lock/2 something new");
});
