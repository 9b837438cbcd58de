// A caller of `once` sees what the computation wrote, if it reads through its Locker's client.
import { assert, assertEquals } from "@std/assert";
import type { RedisConfigNodejs } from "@upstash/redis";
import { LockStoreError, type OnceOptions } from "../../mod.ts";
import { type Caller, freshReadsTest, LOCALHOST, untilListening } from "../support/replicas.ts";
import { times, until } from "../support/wait.ts";
import { test, type World } from "../support/world.ts";

/** Starts a computation that writes `row` when it is told to finish. */
async function computing({ locker, redis }: Caller, value: () => unknown, options?: OnceOptions) {
  const [started, finish] = [Promise.withResolvers<void>(), Promise.withResolvers<void>()];
  const ended = locker.once("k", async () => {
    started.resolve();
    await finish.promise;
    await redis.set("row", "written");
    return value();
  }, options).catch(() => {});
  await started.promise;
  return () => (finish.resolve(), ended);
}

function rowAfterOnce({ locker, redis }: Caller): Promise<unknown> {
  return locker.once("k", () => "computed again").catch(() => {}).then(() => redis.get("row"));
}

freshReadsTest("after a value that is pushed from another process", async (world, caller) => {
  const finish = await computing(caller(LOCALHOST), () => 1);
  const rows = await untilListening(world, 4, () => Promise.all(times(3, () => rowAfterOnce(caller()))));
  await finish();
  return await rows.result;
});

for (const [answer, value] of Object.entries({ "value": () => 1, "kept error": () => JSON.parse("") })) {
  freshReadsTest(`after the ${answer} of another client in the process`, async (_, caller) => {
    const finish = await computing(caller(), value, { keepError: 60_000 });
    const callers = times(3, () => caller());
    const rows = Promise.all(callers.map(rowAfterOnce));
    await until(() => callers[0].redis.readYourWritesSyncToken);
    await finish();
    return await rows;
  });
}

freshReadsTest("after a cached value that another client in the process was reading", async (_, caller) => {
  const writer = caller();
  await (await computing(writer, () => 1))();
  return await Promise.all([writer, ...times(3, () => caller())].map(rowAfterOnce));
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
