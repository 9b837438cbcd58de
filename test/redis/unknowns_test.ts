// What is not known of hosted Upstash must not matter.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { LockStoreError } from "../../mod.ts";
import { until } from "../support/wait.ts";
import { clientOf, test, type World } from "../support/world.ts";

/** Says whether the next script carries the flag. */
async function isFlagged({ proxy, locker }: World): Promise<boolean> {
  let body = "";
  await proxy.flushScripts();
  const stop = proxy.inject("delay", {
    when: ({ commands: [[name, script]] }) => (name === "EVAL" && (body = script), false),
  });
  await locker.inspect("k");
  stop();
  return body.startsWith("#!lua");
}

async function handOver(world: World): Promise<void> {
  const holder = await world.locker.acquire("k");
  const before = world.proxy.traffic.requests;
  const waiter = world.locker.withLock("k", () => {});
  await until(() => world.proxy.traffic.requests >= before + 3);
  await holder.release();
  await waiter;
}

for (const fault of ["flag-forbids-time", "flag-forbids-publish"] as const) {
  test(`with ${fault}, scripts go on without the flag`, async (world) => {
    await handOver(world);
    assert(await isFlagged(world));
    world.proxy.inject(fault);
    await handOver(world);
    await handOver(world);
    assert(!await isFlagged(world));
    await handOver(world);
  });
}

test("the flag stays after an error that it did not cause", async (world) => {
  await world.proxy.command("SET", "edge-lock#lock:k", "foreign", "PX", 9_000);
  await assertRejects(() => world.locker.acquire("k"), LockStoreError, "format");
  assert(await isFlagged(world));
});

test("throttling is reported as quota", async ({ locker, proxy }) => {
  proxy.inject("throttled");
  assertEquals((await assertRejects(() => locker.acquire("k"), LockStoreError)).code, "quota");
});

test("the proxy's stale replica lags, except for a client that sends its sync token", async ({ proxy, redis }) => {
  await redis.set("a", "old");
  proxy.inject("stale-replica", { ms: 60_000 });
  await redis.set("a", "new");
  const others = [clientOf(proxy), clientOf(proxy, { readYourWrites: false })];
  assertEquals(await Promise.all([redis, ...others].map((client) => client.get("a"))), ["new", "old", "old"]);
  proxy.heal();
  assertEquals(await others[1].get("a"), "new");
});

test(
  "where no script may publish, the flag is dropped once, and taken back since that does not help",
  async (world) => {
    await world.proxy.command("ACL", "SETUSER", "default", "-publish");
    const flags: boolean[] = [];
    await world.locker.inspect("k");
    for (let i = 0; i < 4; i++) flags.push(await world.locker.once(`${i}`, () => 1).then(() => isFlagged(world)));
    assertEquals(flags, [true, false, true, true]);
  },
  { needsRedisServer: true },
);
