// One suite for every transport. Each case gets two Lockers with a client each, as two processes would have.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { idempotent, serialize } from "edge-lock/fetch";
import {
  debounce,
  defineJob,
  LockBusyError,
  Locker,
  LockInterruptedError,
  LockLostError,
  LockStoreError,
  type RedisClient,
  throttle,
  UsageStats,
} from "../../mod.ts";
import { aborted, Overlap, times, until } from "../support/wait.ts";
import { clientOf, startWorld } from "../support/world.ts";
import { countUnder, ioredis, type Library, nodeRedis, type Site, tcpTest } from "./support.ts";

const queued = (locker: Locker, key: string, count: number) =>
  until(async () => (await locker.inspect(key)).waiters.length === count);

const CASES: Record<string, (a: Locker, b: Locker, redis: RedisClient) => Promise<void>> = {
  async "a key has one holder, and waiters enter in order"(a, b) {
    const lease = await a.acquire("k", { meta: { note: "é\n>" } });
    assertEquals([await b.tryAcquire("k"), (await b.inspect("k")).holders[0].meta], [null, { note: "é\n>" }]);
    await assertRejects(() => b.acquire("k", { wait: 20 }), LockBusyError);
    const order: number[] = [];
    const waiters = [];
    for (const [i, locker] of [b, a, b].entries()) {
      waiters.push(locker.withLock("k", () => order.push(i)));
      await queued(a, "k", i + 1);
    }
    await Promise.all([lease.release(), ...waiters]);
    assertEquals(order, [0, 1, 2]);
  },

  async "a crowd drains, one at a time"(a, b) {
    const lease = await a.acquire("counter");
    const total = countUnder(times(70, () => b), 1);
    await queued(a, "counter", 70);
    await lease.release();
    assertEquals(await total, 70);
  },

  async "semaphores, shared locks, owners, pools and several keys"(a, b) {
    await using _1 = await a.acquire("permits", { limit: 2 }), _2 = await b.acquire("permits", { limit: 2 });
    await using _3 = await a.acquire("read", { mode: "shared" }), _4 = await b.acquire("read", { mode: "shared" });
    await using _5 = await a.acquire("own", { owner: "me" }), _6 = await b.acquire("own", { owner: "me" });
    await using _7 = await a.acquire(["x", "y"]), any = await b.acquireAny(["x", "z"]);
    const refused = [b.tryAcquire("permits", { limit: 2 }), b.tryAcquire("read"), b.tryAcquire(["w", "y"])];
    assertEquals([any.keys, await Promise.all(refused)], [["z"], [null, null, null]]);
  },

  async "a lease expires, is extended, is resumed elsewhere, and is forced"(a, b) {
    await a.acquire("brief", { ttl: 200, renew: false });
    const lease = await b.acquire("brief");
    await lease.extend(20_000);
    assert(lease.remaining > 10_000);
    const resumed = await a.resume(await lease.detach());
    assertEquals([resumed.fence, await b.forceRelease("brief")], [lease.fence, true]);
    await assertRejects(() => resumed.extend(), LockLostError);
  },

  async "locks are listed and cleared by prefix"(a, b) {
    const keys = ["list*:1", "list*:é", "listed"];
    await Promise.all(keys.map((key) => a.acquire(key, { renew: false }).then((lease) => lease.detach())));
    assertEquals((await Array.fromAsync(b.list({ prefix: "list*" }), ({ key }) => key)).sort(), keys.slice(0, 2));
    assertEquals(await b.clear({ prefix: "list" }), 3);
  },

  async "a holder is interrupted"(a, b) {
    await using lease = await a.acquire("long", { interruptible: true });
    assertEquals(await b.interrupt("long", { reason: "stop" }), true);
    assert(await aborted(lease.signal) instanceof LockInterruptedError);
  },

  async "local turns exclude each other"(a, b) {
    const overlap = new Overlap();
    await Promise.all(times(8, (i) => (i % 2 ? a : b).withLock("turns", () => overlap.during(1), { localTurns: 3 })));
    assertEquals(overlap.most, 1);
  },

  async "once computes once, gives each value back as it was, and forgets"(a, b) {
    for (const value of ["42", 42, null, { text: '𝄞"\n>'.repeat(20_000) }]) {
      let runs = 0;
      const compute = () => new Overlap().during(10).then(() => (runs++, value));
      const values = [...await Promise.all([a.once("v", compute), b.once("v", compute)]), await b.once("v", compute)];
      assertEquals([values, runs, await a.forget("v")], [[value, value, value], 1, true]);
    }
  },

  async "a latch opens"(a, b) {
    const opened = b.latch("gate", { count: 2 }).wait();
    assertEquals(await Array.fromAsync([1, 1, 2], (id) => a.latch("gate", { count: 2 }).countDown(id)), [1, 1, 0]);
    await opened;
  },

  async "debounce runs each item once"(a, b) {
    const items: number[] = [];
    const call = (locker: Locker, item: number) =>
      debounce(locker, { name: "burst", quiet: 30, run: (burst: number[]) => void items.push(...burst) })("k", item);
    await Promise.all([call(a, 1), call(b, 2), call(a, 3)]);
    assertEquals(items.sort(), [1, 2, 3]);
  },

  async "a job runs once, and within its rate"(a, b) {
    const run = (locker: Locker, id: string) =>
      defineJob(locker, { name: "job", rate: { limit: 1, per: 60_000 }, run: (_: number) => {} }).run(1, { id });
    const outcomes = [await run(a, "1"), await run(b, "1"), await run(b, "2")];
    assertEquals(outcomes.map(({ status }) => status), ["done", "duplicate", "deferred"]);
  },

  async "a throttle shares its window and its pause"(a, b) {
    const rate = { limit: 10, per: 60_000, unit: "tokens" };
    const [first, second] = [a, b].map((locker) => throttle(locker, { name: "api", rate, concurrency: 1 }));
    await first("k", ({ settle }) => settle({ tokens: 6 }), { cost: { tokens: 2 } });
    await assertRejects(() => second("k", () => {}, { cost: { tokens: 5 } }), LockBusyError);
    await first.pause("k", 60_000);
    const { paused, rate: [{ used }] } = await second.inspect("k");
    assertEquals([Boolean(paused), used], [true, 6]);
  },

  async "requests are serialized, and a duplicate gets the stored bytes"(a, b) {
    const overlap = new Overlap();
    let runs = 0;
    const post = async (locker: Locker, key: string) => {
      const handler = () => overlap.during(5).then(() => new Response(new Uint8Array([0, 255, ++runs])));
      const guarded = idempotent({ locker, scope: "s" }, serialize({ locker, key: "route" }, handler));
      const request = new Request("http://app.invalid", { method: "POST", headers: { "Idempotency-Key": key } });
      return [...await (await guarded(request)).bytes()];
    };
    const [first] = await Promise.all([post(a, "1"), post(b, "2")]);
    assertEquals([await post(b, "1"), runs, overlap.most], [first, 2, 1]);
  },

  async "usage is counted"(_a, _b, redis) {
    const stats = new UsageStats({ redis });
    await new Locker({ redis, onEvent: stats.listener, tags: { team: "a" } }).withLock("counted", () => {});
    await stats.flush();
    assertEquals((await stats.totals("team", "a")).grants, 1);
  },
};

const TRANSPORTS: Record<string, (site: Site) => Promise<RedisClient>> = {
  "REST": ({ world }) => Promise.resolve(clientOf(world.proxy)),
  "ioredis": async (site) => (await site.open(ioredis)).redis,
  "node-redis": async (site) => (await site.open(nodeRedis)).redis,
  "ioredis with a keyPrefix": async (site) => (await site.open(ioredis, { keyPrefix: "é[*]:" })).redis,
  "node-redis with a keyPrefix": async (site) => (await site.open(nodeRedis, { keyPrefix: "é[*]:" })).redis,
};

for (const [transport, open] of Object.entries(TRANSPORTS)) {
  tcpTest(`every feature works over ${transport}`, async (site, t) => {
    const clients = [await open(site), await open(site)];
    const [a, b] = clients.map((redis) => new Locker({ redis }));
    for (const [name, check] of Object.entries(CASES)) await t.step(name, () => check(a, b, clients[0]));
  });
}

tcpTest("REST, ioredis and node-redis exclude each other, and share what they store", async (site) => {
  const lockers = [site.world.locker, (await site.open(ioredis)).locker, (await site.open(nodeRedis)).locker];
  assertEquals(await countUnder([...lockers, ...lockers], 10), 60);
  assertEquals(await Array.fromAsync(lockers, (locker, i) => locker.once("first", () => i)), [0, 0, 0]);
});

tcpTest("a value of once, and an interrupt, arrive by wake-up alone", async (site) => {
  const other = site.world.locker;
  for (const library of [ioredis, nodeRedis] as Library[]) {
    const key = crypto.randomUUID();
    const { locker } = await site.open(library);
    const [started, computed] = [Promise.withResolvers<void>(), Promise.withResolvers<string>()];
    const first = other.once(key, () => (started.resolve(), computed.promise));
    await started.promise;
    const second = locker.once(key, () => "second");
    await using lease = await locker.acquire(key, { interruptible: true });
    await site.subscribed(2);

    using _ = site.relay.carrying(key).holdReplies();
    computed.resolve("first");
    await other.interrupt(key);
    assertEquals(await Promise.all([first, second]), ["first", "first"]);
    assert(await aborted(lease.signal) instanceof LockInterruptedError);
  }
});

tcpTest("a quorum may mix transports, and goes on without one", async (site) => {
  await using second = await startWorld(), third = await startWorld();
  const direct = await site.open(() => nodeRedis(second.proxy.redisUrl));
  const redis = [(await site.open(ioredis)).redis, direct.redis, third.redis];
  const lockers = times(2, () => new Locker({ redis, requestTimeout: 500 }));
  assertEquals(await countUnder(lockers, 3), 6);
  await direct.close();
  assertEquals(await countUnder(lockers, 3), 6);
  third.proxy.inject("throttled");
  await assertRejects(() => lockers[0].acquire("k", { wait: 0 }), LockStoreError);
});
