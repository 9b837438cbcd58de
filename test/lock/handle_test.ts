import { assert, assertEquals, assertRejects } from "@std/assert";
import fc from "npm:fast-check@4.11.1";
import { type LeaseHandle, LockLostError } from "../../mod.ts";
import { hasHistory, released } from "../support/released.ts";
import { virtualTest } from "../support/virtual.ts";
import { sleep } from "../support/wait.ts";
import { test } from "../support/world.ts";

const releases = hasHistory ? await Promise.all((["b438d2b", "1a1e63a", "574e9ff"] as const).map(released)) : [];

for (const stores of [1, 3]) {
  virtualTest(
    `one resume of a single-use handle succeeds, at each step of a chain (${stores} databases)`,
    async (scene) => {
      const lockers = [10, 30, 50].map((roundTrip) => scene.process({ roundTrip }).locker);
      let lease = await lockers[0].acquire(["a", "b"]);
      const { fence } = lease;
      const handles: LeaseHandle[] = [];
      for (let step = 0; step < 4; step++) {
        // A plain handle in between does not make an earlier one good again.
        if (step === 2) lease = await lockers[1].resume(await lease.detach());
        handles.push(await lease.detach({ singleUse: true }));
        assertEquals([lease.toJSON(), await lease.detach()], [handles[step], handles[step]]);
        const resumes = await Promise.allSettled(handles.flatMap((handle) => lockers.map((it) => it.resume(handle))));
        const leases = resumes.flatMap((resume) => resume.status === "fulfilled" ? [resume.value] : []);
        assertEquals(leases.map((lease) => lease.fence), [fence]);
        assert(resumes.every((resume) => resume.status === "fulfilled" || resume.reason instanceof LockLostError));
        lease = leases[0];
      }
      await sleep(30_000);
      assertEquals(await lease.release(), true);
    },
    { stores },
  );
}

virtualTest("a resume that is resent, killed or repeated late is one resume", async (scene) => {
  const { locker, link } = scene.process({ retries: 2 });
  for (const fate of [{ failure: "cut after" as const }, { killAfter: 3 }, { repeats: [5, 3_000] }]) {
    const handle = await (await locker.acquire(["a", "b"])).detach({ singleUse: true });
    link.strike(fate, /resume/);
    const next = await (await locker.resume(handle)).detach({ singleUse: true });
    const lease = await locker.resume(next);
    await sleep(4_000);
    for (const used of [handle, next]) await assertRejects(() => locker.resume(used), LockLostError);
    assertEquals(await lease.release(), true);
  }
});

virtualTest("an earlier release refuses a single-use handle, and keeps the note that it was used", async (scene) => {
  const { locker } = scene.process();
  for (const library of releases) {
    const old = scene.process({ library }).locker;
    const handle = await (await locker.acquire("k")).detach({ singleUse: true });
    await assertRejects(() => old.resume(handle), TypeError, "handle.v");
    const lease = await old.resume(await (await locker.resume(handle)).detach());
    await assertRejects(() => locker.resume(handle), LockLostError);
    assertEquals(await lease.release(), true);
  }
});

test("a handle that is delivered twice gives one holder if it is single-use", async ({ locker }) => {
  const first = await locker.acquire("k");
  await assertRejects(() => first.detach({ singleUse: 1 as never }), TypeError, "singleUse");
  const handle = JSON.parse(JSON.stringify(await first.detach({ singleUse: true })));
  await assertRejects(() => locker.resume({ ...handle, uses: undefined }), TypeError, "handle.uses");
  const lease = await locker.resume(handle);
  await assertRejects(() => locker.resume(handle), LockLostError, "single-use");
  assertEquals([await locker.tryAcquire("k"), await lease.release()], [null, true]);
});

test("any lease's handle survives JSON, and resumes it", async ({ locker }) => {
  const keys = fc.uniqueArray(fc.string({ unit: "binary", minLength: 1 }), { minLength: 1, maxLength: 4 });
  const options = fc.record({ ttl: fc.double({ min: 5_000, max: 6e8, noNaN: true }), renew: fc.boolean() });
  await fc.assert(fc.asyncProperty(keys, options, async (keys, options) => {
    const handle = await (await locker.acquire(keys, options)).detach();
    const lease = await locker.resume(JSON.parse(JSON.stringify(handle)));
    assertEquals([lease.toJSON(), await lease.release()], [handle, true]);
  }));
});

test("a damaged handle gives an argument error or a loss, and never another lease", async ({ locker }) => {
  const good = await (await locker.acquire("k", { ttl: 60_000 })).detach();
  const damaged = fc.tuple(fc.constantFrom("v", "keys", "token", "fence"), fc.anything())
    .map(([field, value]) => ({ ...good, [field]: value }))
    .filter((handle) => Deno.inspect(handle) !== Deno.inspect(good));
  await fc.assert(
    fc.asyncProperty(fc.oneof(fc.anything(), damaged), async (handle) => {
      const error = await locker.resume(handle as LeaseHandle).catch((error) => error);
      assert([TypeError, RangeError, LockLostError].some((type) => error instanceof type), String(error));
      assert(!error.message.includes(good.token));
    }),
    { numRuns: 1_000 },
  );
});
