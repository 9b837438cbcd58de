import { assertEquals, assertRejects } from "@std/assert";
import { LockBusyError } from "../../../mod.ts";
import { hasHistory, released } from "../../support/released.ts";
import { virtualTest, waiting } from "../../support/virtual.ts";
import { test } from "../../support/world.ts";

const POOL = ["a", "b", "c"];
const libraries = [undefined, ...hasHistory ? [await released("b438d2b"), await released("1a1e63a")] : []];

virtualTest("a pool's waiter gets its fixed key too, whichever release frees the keys", async (scene) => {
  for (const library of libraries) {
    const [{ locker }, other] = [scene.process(), scene.process({ library }).locker];
    // This release has every key of the waiter, and frees two candidates but not the fixed key.
    const fixed = await other.acquire("user");
    const candidates = await other.acquireAny([...POOL, "user"], { count: 3 });
    const { result } = await waiting(locker.acquireAny(POOL, { also: "user" }), 100);
    await candidates.release();
    await waiting(result, 100);
    assertEquals((await locker.inspect("a")).holders, []);
    await fixed.release();
    await using lease = await result;
    assertEquals(lease.keys, ["a", "user"]);
  }
});

test("acquireAny takes the keys in `also` in the same request, all or nothing", async (world) => {
  const { locker } = world;
  await using first = await locker.acquireAny(POOL, { also: ["x", "y"] });
  await assertRejects(() => locker.acquireAny(POOL, { also: ["z", "y"], wait: 0 }), LockBusyError);
  await using second = await locker.acquireAny(POOL, { count: 2, also: "z", wait: 0 });
  await assertRejects(() => locker.acquireAny(POOL, { also: ["v", "w"], wait: 0 }), LockBusyError);
  assertEquals([first.keys, second.keys, world.proxy.traffic.requests], [["a", "x", "y"], ["b", "c", "z"], 4]);
});

test("`also` is checked before any request", async ({ locker, proxy }) => {
  await assertRejects(() => locker.acquireAny(POOL, { also: "a" }), RangeError, "candidates");
  await assertRejects(() => locker.acquireAny(POOL, { also: "x", count: 4 }), RangeError, "pool (3)");
  await assertRejects(() => locker.acquireAny(POOL, { also: [1] as never }), TypeError, "also");
  assertEquals(proxy.traffic.requests, 0);
});
