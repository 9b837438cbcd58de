import { assert, assertEquals } from "@std/assert";
import fc from "npm:fast-check@4.11.1";
import { type LeaseHandle, LockLostError } from "../../mod.ts";
import { test } from "../support/world.ts";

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
