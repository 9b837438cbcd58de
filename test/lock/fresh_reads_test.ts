// A holder sees what earlier holders wrote, if it reads through its Locker's client.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { Redis, type RedisConfigNodejs } from "@upstash/redis";
import * as current from "../../mod.ts";
import { hasHistory, type Library, released } from "../support/released.ts";
import { virtualTest, waiting } from "../support/virtual.ts";
import { sleep, until } from "../support/wait.ts";
import { clientOf, test, type World } from "../support/world.ts";

const TURNS = { localTurns: 8, maxHold: 5_000 };
const SECTIONS = 16;

const LAGGING = () => ({ lag: 60_000 });

virtualTest(
  "the slow reply to an outer lock's renewal does not hide what the inner key's holder wrote",
  async (scene) => {
    const [earlier, { redis, locker, link }] = [scene.process(), scene.process()];
    link.fate = LAGGING;
    const held = await earlier.locker.acquire("inner");
    await using _outer = await locker.acquire("outer", { ttl: 3_000 });
    link.strike({ inbound: 600 }, /prolong/);
    const { result } = await waiting(new current.Locker({ redis }).acquire("inner"), 1_200);
    await earlier.redis.set("row", "written", { ex: 600 });
    await held.release();
    await using _inner = await result;
    await sleep(500);
    assertEquals(await redis.get("row"), "written");
  },
  { syncTokens: true },
);

virtualTest("a heartbeat that was given up, and runs late, does not hide a holder's own write", async (scene) => {
  const { redis, locker, link } = scene.process();
  link.fate = LAGGING;
  const held = await scene.process().locker.acquire("k");
  const { result } = await waiting(locker.acquire("k", { ttl: 60_000 }), 500);
  link.strike({ outbound: 3_000 });
  await held.release();
  await using _ = await result;
  await redis.set("row", "written", { ex: 600 });
  await sleep(3_000);
  assertEquals(await redis.get("row"), "written");
}, { syncTokens: true });

virtualTest(
  "a reply that the SDK fakes for another client does not stop a local turn from catching up",
  async (scene) => {
    const { link, connect } = scene.process(TURNS);
    link.fate = LAGGING;
    const [first, second] = [connect(), connect()];
    const held = await first.locker.acquire("k");
    const { result } = await waiting(second.locker.withLock("k", () => second.redis.get("row")), 10);
    await first.redis.set("row", "written", { ex: 600 });

    const { fetch } = globalThis;
    scene.time.replace(globalThis, "fetch", (url: string, init: RequestInit) => {
      return init.signal?.aborted ? Promise.reject(init.signal.reason) : fetch(url, init);
    });
    const aborted = new Redis({
      url: link.url,
      token: "token",
      signal: AbortSignal.abort(),
      enableAutoPipelining: false,
    });
    await assertRejects(() => new current.Locker({ redis: aborted }).acquire("other"), current.LockStoreError);
    await held.release();
    assertEquals(await result, "written");
  },
  { syncTokens: true },
);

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
