// A caller of `once` sees what the computation wrote, if it reads through its Locker's client.
import { assert, assertEquals } from "@std/assert";
import type { RedisConfigNodejs } from "@upstash/redis";
import { Locker, LockStoreError } from "../../mod.ts";
import { type Caller, freshReadsTest } from "../support/replicas.ts";
import { waiting } from "../support/virtual.ts";
import { sleep, times } from "../support/wait.ts";
import { clientOf, test, type World } from "../support/world.ts";

/** A computation writes the row. Each caller reads it afterwards, whatever its own call gave. */
async function rowAfterOnce({ locker, redis }: Omit<Caller, "library">, value = (): unknown => 1): Promise<unknown> {
  const compute = () => sleep(300).then(() => redis.set("row", "written")).then(value);
  await locker.once("k", compute, { keepError: 60_000 }).catch(() => {});
  return await redis.get("row");
}

freshReadsTest("after a value that is pushed from another process", async (newProcess) => {
  await waiting(rowAfterOnce(newProcess()()), 100);
  const caller = newProcess();
  return await Promise.all(times(3, () => rowAfterOnce(caller())));
});

for (const [answer, give] of Object.entries({ "value": (): unknown => 1, "kept error": () => JSON.parse("") })) {
  freshReadsTest(`after the ${answer} of another client in the process`, (newProcess) => {
    const caller = newProcess();
    return Promise.all(times(4, (i) => sleep(50 * i).then(() => rowAfterOnce(caller(), give))));
  });
}

freshReadsTest("after a cached value that another client in the process was reading", async (newProcess) => {
  const caller = newProcess();
  const writer = caller();
  await rowAfterOnce(writer);
  return await Promise.all([writer, ...times(3, caller)].map((each) => rowAfterOnce(each)));
});

test("a caller reads nothing stale over HTTP", async ({ proxy }) => {
  proxy.inject("stale-replica", { ms: 60_000 });
  const rows = times(4, () => clientOf(proxy)).map((redis) => rowAfterOnce({ redis, locker: new Locker({ redis }) }));
  assertEquals(await Promise.all(rows), times(4, () => "written"));
});

/** How many commands 50 callers of each Locker send, when the first computes and when the value is cached. */
async function commandsOf(world: World, key: string, clients: number, config?: Partial<RedisConfigNodejs>) {
  const lockers = times(clients, () => world.lockerWith({}, config));
  const calls = () => Promise.all(lockers.flatMap((locker) => times(50, () => locker.once(key, () => 1))));
  return [(await world.cost(calls)).billed, (await world.cost(calls)).billed];
}

test("each further client costs one command if it has a sync token, and none if it has not", async (world) => {
  await commandsOf(world, "to load the scripts", 2);
  const alone = await commandsOf(world, "alone", 1);
  assertEquals(await commandsOf(world, "without", 4, { readYourWrites: false }), alone);
  assertEquals(await commandsOf(world, "with", 4), alone.map((commands) => commands + 3));
}, { needsRedisServer: true });

test("a caller whose client cannot catch up does not go on", async (world) => {
  const compute = () => void world.proxy.inject("bad-gateway", { when: ({ commands }) => commands[0][2] === "0" });
  const [own, other] = await Promise.allSettled(times(2, () => world.lockerWith({}).once("k", compute)));
  assert(own.status === "fulfilled" && other.status === "rejected" && other.reason instanceof LockStoreError);
});
