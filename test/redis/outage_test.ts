import { assert, assertEquals, assertRejects } from "@std/assert";
import type { RedisConfigNodejs } from "@upstash/redis";
import { Locker, LockStoreError, type LockStoreErrorCode } from "../../mod.ts";
import { Child } from "../support/process.ts";
import { sleep, until } from "../support/wait.ts";
import { test, type World } from "../support/world.ts";

/** The requests of a hand-over by push, to a client with a sync token. One without needs one less. */
const PUSHED = 7;

/** One hand-over. Gives the number of requests. */
async function handOver(world: World, locker: Locker, beforeRelease = () => {}): Promise<number> {
  const start = world.proxy.traffic.requests;
  const holder = await locker.acquire("123");
  const { result } = await world.enqueue("123", 1, () => locker.withLock("123", (lease) => lease.fence));
  await until(() => world.proxy.traffic.requests >= start + 4);
  await sleep(20);
  beforeRelease();
  assertEquals(await holder.release(), true);
  assert(await result > holder.fence);
  return world.proxy.traffic.requests - start;
}

test("each failure has its own code, and none shows a token or reads as busy", async (world) => {
  const faults = { "unauthorized": "unauthorized", "quota": "quota", "bad-gateway": "unreadable", "hang": "timeout" };
  for (const enableAutoPipelining of [true, false]) {
    const locker = world.lockerWith({ requestTimeout: 500 }, { enableAutoPipelining, retry: false });
    for (const [fault, code] of Object.entries({ ...faults, "lost-reply": "unreachable" })) {
      const lease = await locker.acquire(fault);
      const heal = world.proxy.inject(fault as "hang");
      for (
        const error of await Promise.all([locker.tryAcquire("k"), lease.extend()].map((call) => call.catch((e) => e)))
      ) {
        assert(error instanceof LockStoreError && error.cause instanceof Error, `${fault}: ${error}`);
        assertEquals(error.code, code as LockStoreErrorCode);
        const printed = Deno.inspect(error, { depth: 9 });
        assert(!printed.includes(lease.token) && !printed.includes(world.proxy.token), printed);
      }
      heal();
      await lease.release();
    }
  }
});

test("a reply that the SDK fakes after its own signal aborted is not a grant", async (world) => {
  for (const enableAutoPipelining of [true, false]) {
    for (const reason of [undefined, "granted", 1]) {
      const locker = world.lockerWith({}, { signal: AbortSignal.abort(reason), enableAutoPipelining });
      await assertRejects(() => locker.tryAcquire("k"), LockStoreError);
    }
  }
});

test("a release that cannot reach the store is an event in withLock, not an error", async (world) => {
  assertEquals(await world.locker.withLock("k", () => world.proxy.inject("bad-gateway") && 7), 7);
  const last = world.events.at(-1)!;
  assertEquals(last.type === "error" && last.during, "release");
});

test("a dropped or silent stream only slows a hand-over", async (world) => {
  assert(await handOver(world, world.locker, world.proxy.dropStreams) >= PUSHED);
  world.proxy.inject("silent-stream");
  assert(await handOver(world, world.locker) >= PUSHED);
});

test("flushed scripts are sent again", async (world) => {
  await handOver(world, world.locker);
  await world.proxy.flushScripts();
  await handOver(world, world.locker);
  assertEquals(await handOver(world, world.locker), PUSHED);
});

test("a server that rejects allow-key-locking is asked once", async (world) => {
  world.proxy.inject("reject-key-locking");
  const section = () => world.lockerWith({}).withLock("k", () => {});
  assertEquals([(await world.cost(section)).requests, (await world.cost(section)).requests], [5, 2]);
});

test("every ordinary setting of the SDK client works, with pushed wake-ups", async (world) => {
  for (let bits = 0; bits < 32; bits++) {
    const config: Partial<RedisConfigNodejs> = {
      automaticDeserialization: Boolean(bits & 1),
      responseEncoding: bits & 2 ? "base64" : false,
      enableAutoPipelining: Boolean(bits & 4),
      retry: bits & 8 ? false : undefined,
      readYourWrites: Boolean(bits & 16),
    };
    const locker = world.lockerWith({}, config);
    assertEquals(await handOver(world, locker), config.readYourWrites ? PUSHED : PUSHED - 1);
    for (const _ of ["computed", "cached"]) assertEquals(await locker.once(`v${bits}`, () => "42"), "42");
    await locker.withLock("é", async () => assertEquals((await Array.fromAsync(locker.list()))[0].key, "é"));
  }
});

test("a client that does not show its endpoint polls", async (world) => {
  const { eval: run, evalsha, get, scan } = world.redis;
  await handOver(world, new Locker({ redis: { eval: run, evalsha, get, scan } }), () => {
    assertEquals(world.proxy.traffic.streams, 0);
  });
});

test("no timer or stream is left behind, also after a garbage collection", async (world) => {
  await using child = new Child("test/fixtures/leaks.ts", { env: world.env, flags: ["--v8-flags=--expose-gc"] });
  const [line] = await child.says(/.*timers: \d+/);
  assertEquals(line, "fulfilled,fulfilled,rejected,rejected,fulfilled timers: 0");
  await until(() => world.proxy.traffic.streams === 0, 1_000);
  assertEquals(await child.code, 0);
});
