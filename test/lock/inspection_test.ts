import { assert, assertEquals, assertRejects } from "@std/assert";
import { LockLostError, LockStoreError } from "../../mod.ts";
import { aborted, sleep, times } from "../support/wait.ts";
import { test } from "../support/world.ts";

test("inspect shows holders and waiters, never a token, and changes nothing", async (world) => {
  const { locker, proxy } = world;
  const meta = { note: "a\nb", list: [], big: 1234567890123456 };
  const holder = await locker.acquire("k", { owner: "me", meta, limit: 3, permits: 2 });
  const { result } = await world.enqueue(
    "k",
    1,
    () => locker.withLock(["k", "j"], () => {}, { mode: "shared", meta: 0 }),
  );
  const stored = () => proxy.command("GET", "edge-lock#lock:k");
  const [before, info] = await Promise.all([stored(), locker.inspect("k")]);
  const [{ age, remaining, ...held }, { age: waited, ...waiter }] = [info.holders[0], info.waiters[0]];
  assertEquals(held, { mode: "exclusive", permits: 2, owner: "me", meta, fence: holder.fence, slot: 0, holds: 1 });
  assertEquals(waiter, { mode: "shared", permits: 1, meta: 0 });
  assert(age + remaining === 10_000 && waited <= age && !JSON.stringify(info).includes(holder.token));
  assertEquals(await stored(), before);
  await holder.release();
  await result;
});

test("list takes its prefix as text, and passes over idle and foreign keys", async ({ locker, proxy }) => {
  await using _lease = await locker.acquire(["a*1", "a*2", "ab", "[a]?\\", "b"]);
  await locker.withLock("a*released", () => {});
  await proxy.command("SET", "edge-lock#lock:a*foreign", "text", "PX", 9_000);
  const keys = async (prefix?: string) => (await Array.fromAsync(locker.list({ prefix }))).map(({ key }) => key).sort();
  assertEquals([await keys("a*"), await keys("[a]?\\"), (await keys()).length], [["a*1", "a*2"], ["[a]?\\"], 5]);
});

test("list gives each key once, over many pages", async (world) => {
  const locker = world.lockerWith({ ttl: 600_000, renew: false, onEvent: [] });
  for (let i = 0; i < 50; i++) await (await locker.acquire(times(100, (j) => `k${i}.${j}`))).detach();
  const keys = await Array.fromAsync(locker.list(), ({ key }) => key);
  assertEquals([keys.length, new Set(keys).size], [5_000, 5_000]);
}, { needsRedisServer: true });

test("forceRelease hands the key on with a higher fence, once however often it is sent", async (world) => {
  const old = await world.locker.acquire("k", { ttl: 1_500 });
  const { result } = await world.enqueue("k", 1, () => world.locker.acquire("k"));
  const operator = await world.another();
  operator.proxy.inject("lost-reply", { times: 1 });
  assertEquals(await operator.locker.forceRelease("k"), true);
  const next = await result;
  assert(next.fence > old.fence && await aborted(old.signal) instanceof LockLostError);
  assertEquals([await old.release(), await next.release(), await operator.locker.forceRelease("k")], [
    false,
    true,
    false,
  ]);
});

test("a holder that is forced out before any renewal hears of it at release", async ({ locker }) => {
  await assertRejects(() => locker.withLock("k", () => locker.forceRelease("k")), LockLostError);
});

test("clear releases all under a prefix, and touches nothing that is not ours", async (world) => {
  const { locker, proxy } = world;
  const foreign = ["a:1", "edge-lock:a:1", "edge-lock#lock:a:foreign"];
  for (const name of foreign) await proxy.command("SET", name, "theirs", "PX", 9_000);
  await using other = await world.lockerWith({ prefix: "edge-lock2" }).acquire("a:1");
  await using kept = await locker.acquire("b:1");
  await (await locker.acquire(["a:1", "a:2"])).detach();
  assertEquals(await locker.clear({ prefix: "a:" }), 2);
  await assertRejects(() => locker.clear({} as { prefix: string }), TypeError, "prefix");
  await assertRejects(() => locker.acquire("a:foreign"), LockStoreError, "format");
  await sleep(10);
  assertEquals(await proxy.command("MGET", ...foreign), ["theirs", "theirs", "theirs"]);
  assertEquals([await other.release(), await kept.release(), await Array.fromAsync(locker.list())], [true, true, []]);
});
