import { assertEquals, assertRejects, assertThrows } from "@std/assert";
import { Locker, type LockOptions } from "../../mod.ts";
import { times } from "../support/wait.ts";
import { test } from "../support/world.ts";

test("a bad option is refused by name, before any request", async ({ locker, proxy }) => {
  const circular: Record<string, unknown> = {};
  circular.self = circular;
  const bad: [Record<string, unknown>, ErrorConstructor][] = [
    [{ ttl: 99 }, RangeError],
    [{ ttl: 7 * 86_400_000 + 1 }, RangeError],
    [{ ttl: "10s" }, TypeError],
    [{ wait: NaN }, RangeError],
    [{ wait: -1 }, RangeError],
    [{ renew: 1 }, TypeError],
    [{ maxHold: 0 }, RangeError],
    [{ cooldown: Infinity }, RangeError],
    [{ maxWaiters: 1.5 }, RangeError],
    [{ signal: {} }, TypeError],
    [{ waitUntil: {} }, TypeError],
    [{ meta: "x".repeat(4095) }, RangeError],
    [{ meta: circular }, TypeError],
    [{ tags: { a: 1 } }, TypeError],
    [{ tags: { "": "a" } }, RangeError],
    [{ limit: 0 }, RangeError],
    [{ permits: 3, limit: 2 }, RangeError],
    [{ mode: "read" }, TypeError],
    [{ owner: "" }, RangeError],
    [{ reentry: "join" }, TypeError],
    [{ lease: 5_000 }, TypeError],
  ];
  for (const [options, type] of bad) {
    await assertRejects(() => locker.acquire("k", options as LockOptions), type, Object.keys(options)[0]);
  }
  await assertRejects(() => locker.acquireAny(["a", "a"], { count: 2 }), RangeError, "count");
  await assertRejects(() => locker.once("k", () => 1, { limit: 2 } as LockOptions), TypeError, "unknown option: limit");
  await assertRejects(() => locker.withLock("k", {} as () => void), TypeError, "work");
  assertEquals(proxy.traffic.requests, 0);
});

test("a key past the limits is refused before any request", async ({ locker, proxy }) => {
  for (const key of ["", "é".repeat(513), "\ud800", [], times(101, String)]) {
    await assertRejects(() => locker.acquire(key), RangeError, "key");
  }
  await assertRejects(() => locker.acquire(7 as unknown as string), TypeError, "key");
  assertEquals(proxy.traffic.requests, 0);
});

test("the limits themselves are allowed, and undefined means the default", async (world) => {
  const options = { ttl: 7 * 86_400_000, meta: "x".repeat(4094), maxHold: 1e15, limit: Infinity, wait: undefined };
  assertEquals(await world.locker.withLock(times(100, String), (lease) => lease.keys.length, options), 100);
  await using lease = await world.lockerWith({ ttl: 2_000.5 }).acquire("k", { ttl: undefined });
  assertEquals(Math.ceil(lease.remaining / 1000), 2);
});

test("a Locker needs a client", async ({ redis }) => {
  assertThrows(() => new Locker({} as { redis: [] }), TypeError, "redis");
  assertThrows(() => new Locker({ redis: { eval() {} } as never }), TypeError, "redis");
  assertThrows(() => new Locker({ redis: [] }), RangeError, "redis");
  assertThrows(() => new Locker({ redis, ttl: 1 }), RangeError, "ttl");
  await Promise.resolve();
});
