// A holder sees what earlier holders wrote, if it reads through its Locker's client.
import { assert, assertEquals } from "@std/assert";
import type { RedisConfigNodejs } from "@upstash/redis";
import * as current from "../../mod.ts";
import { hasHistory, type Library, released } from "../support/released.ts";
import { sleep, until } from "../support/wait.ts";
import { clientOf, test, type World } from "../support/world.ts";

const TURNS = { localTurns: 8, maxHold: 5_000 };
const SECTIONS = 16;

/** Four callers add to a number in turn, each time with a new client. Gives the number. */
async function count(
  { proxy }: World,
  key: string,
  options: current.LockOptions,
  { library = current as Library, config = {} as Partial<RedisConfigNodejs> } = {},
): Promise<number> {
  await Promise.all(Array.from({ length: 4 }, async () => {
    for (let i = 0; i < SECTIONS / 4; i++) {
      const redis = clientOf(proxy, config);
      await new library.Locker({ redis }).withLock(key, async () => {
        await redis.set(key, (await redis.get<number>(key) ?? 0) + 1);
      }, options);
    }
  }));
  return Number(await proxy.command("GET", key));
}

test("no update is lost while replicas lag, however the key is handed over", async (world) => {
  world.proxy.inject("stale-replica", { ms: 60_000 });
  const ways = [{}, TURNS, { fair: false }, { interruptible: true }, { renew: false }, { ttl: 60_000 }];
  for (const [i, options] of ways.entries()) assertEquals(await count(world, `n${i}`, options), SECTIONS);
  if (!hasHistory) return;
  assert(await count(world, "released", TURNS, { library: await released("574e9ff") }) < SECTIONS);
});

test("a local turn needs no request if its client has no sync token, or is the last turn's", async (world) => {
  const requestsOf = async (lockers: current.Locker[]) =>
    (await world.cost(() => Promise.all(lockers.map((locker) => locker.withLock("k", () => {}, TURNS))))).requests;
  const four = (config: Partial<RedisConfigNodejs>) => Array.from({ length: 4 }, () => world.lockerWith({}, config));
  assertEquals(await requestsOf(four({ readYourWrites: false })), 2);
  assertEquals(await requestsOf(Array(4).fill(world.locker)), 2);
  assertEquals(await requestsOf(four({})), 5);
});

test("the slow reply to a heartbeat that was given up does not set a holder's sync token back", async (world) => {
  const other = await world.another();
  const redis = clientOf(world.proxy);
  const holder = await other.locker.acquire("k");
  let requests = 0;
  // The second request is the one that follows the opening of the stream.
  const heal = world.proxy.inject("slow-reply", {
    ms: 600,
    when: ({ route }) => route !== "subscribe" && ++requests === 2,
  });
  const locker = new current.Locker({ redis, requestTimeout: 150 });
  const { result } = await world.enqueue("k", 1, () => locker.acquire("k"));
  await until(() => requests >= 2);
  await holder.release();
  await using _ = await result;
  const entered = redis.readYourWritesSyncToken;
  await sleep(700);
  heal();
  assertEquals(redis.readYourWritesSyncToken, entered);
});
