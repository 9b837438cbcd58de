// Crowds on a real Redis. Their speed is in the benchmark.
import { assert, assertEquals } from "@std/assert";
import { connect } from "node:net";
import { times, until } from "../support/wait.ts";
import { test, type World } from "../support/world.ts";

const READER = { mode: "shared", ttl: 120_000, renew: false, wait: Infinity, maxWaiters: Infinity } as const;
const needsRedisServer = true;

const WRITES = "SET|HSET|HDEL|ZADD|ZREM";

/**
 * The commands with these names that scripts run during `work`, as MONITOR prints them. ioredis's own monitor fails if
 * a command comes just as it starts.
 */
async function commandsOf(names: string, { proxy }: World, work: () => Promise<unknown>): Promise<string[]> {
  let log = "";
  const monitor = connect(Number(new URL(proxy.redisUrl).port), "127.0.0.1").on("data", (bytes) => log += bytes);
  monitor.write("MONITOR\r\n");
  await until(() => log);
  await work();
  await proxy.command("PING");
  await until(() => log.includes('"PING"'));
  monitor.destroy();
  return log.match(new RegExp(`(?<= lua] )"(${names})".*`, "g")) ?? [];
}

test("a reader's commands and bytes written are the same among 1,000 as among 100", async (world) => {
  const locker = world.lockerWith({ ...READER, meta: "x".repeat(200), requestTimeout: 60_000, onEvent: [] });
  const costs = [];
  for (const count of [100, 1_000]) {
    const readers = await Promise.all(times(count, () => locker.acquire(`k${count % 7}`)));
    assertEquals(new Set(readers.map(({ slot }) => slot)).size, count);
    const section = () => locker.withLock(readers[0].key, (lease) => lease.extend());
    await section();
    const { billed } = await world.cost(section);
    costs.push({ billed, bytes: (await commandsOf(WRITES, world, section)).join("").length });
    assertEquals((await locker.inspect(readers[0].key)).holders.length, count);
    assert((await Promise.all(readers.map((reader) => reader.release()))).every(Boolean));
  }
  const [few, many] = costs;
  assert(many.billed <= few.billed + 2 && many.bytes < 1.2 * few.bytes && many.bytes > 0, JSON.stringify(costs));
}, { needsRedisServer });

test("a hand-over reads a few entries, and not the whole queue", async (world) => {
  const locker = world.lockerWith({ wait: Infinity, requestTimeout: 60_000 });
  const [holder, leaving] = [await locker.acquire("k"), new AbortController()];
  const waiters = times(80, () => locker.acquire("k", { signal: leaving.signal }).catch(() => undefined));
  await until(() => world.seen("queued") === 80);
  const reads = await commandsOf("HMGET", world, () => holder.release());
  leaving.abort();
  for (const lease of await Promise.all(waiters)) await lease?.release();
  assert(reads.length > 0 && reads.every((read) => read.split(" ").length < 10), reads.join("\n"));
}, { needsRedisServer });

test("a new holder reads a few of the free slots, and not all of them", async (world) => {
  const locker = world.lockerWith({ ...READER, requestTimeout: 60_000 });
  const readers = await Promise.all(times(120, () => locker.acquire("k")));
  await Promise.all(readers.filter(({ slot }) => slot % 2).map((reader) => reader.release()));
  const reads = await commandsOf("ZRANGEBYSCORE", world, async () => assertEquals((await locker.acquire("k")).slot, 1));
  assert(reads.length > 0 && reads.every((read) => /"LIMIT" "\d+" "\d\d?"/.test(read)), reads.join("\n"));
}, { needsRedisServer });

test("1,000 queued readers use at most 64 streams, and all enter after one release", async (world) => {
  const locker = world.lockerWith({ ...READER, ttl: 10_000, renew: true, requestTimeout: 60_000 });
  const writer = await locker.acquire("k", { mode: "exclusive" });
  const readers = Promise.all(times(1_000, () => locker.withLock("k", ({ fence }) => fence)));
  await until(() => world.seen("queued") === 1_000);
  assert(world.proxy.traffic.streams <= 64);
  await writer.release();
  const fences = new Set(await readers);
  // Some heartbeats have been overtaken by their own reader's release, and must have left nothing behind.
  assertEquals([fences.size, await locker.inspect("k")], [1_000, { key: "k", holders: [], waiters: [] }]);
}, { needsRedisServer });
