// A client's own settings work, or are refused by name.
import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { Buffer } from "node:buffer";
import { Cluster, Redis } from "ioredis";
import { createClient, createClientPool, createCluster, createSentinel, RESP_TYPES } from "redis";
import { fromIoredis, fromNodeRedis } from "edge-lock/tcp";
import { LockBusyError, Locker, LockStoreError, UsageStats } from "../../mod.ts";
import { sleep, times, until } from "../support/wait.ts";
import { countUnder, ioredis, type Library, nodeRedis, type Site, tcpTest } from "./support.ts";
import { LIBRARIES } from "./versions.ts";

const BUFFERS = { typeMapping: { [RESP_TYPES.BLOB_STRING]: Buffer } };

const isReady = (client: unknown) => (client as Redis).status === "ready";

const SETTINGS: [keyof typeof LIBRARIES, object][] = [
  ["ioredis 4", { keyPrefix: "app:", db: 2, lazyConnect: true }],
  ["ioredis 4", { db: 2, enableAutoPipelining: true, autoPipeliningIgnoredCommands: ["select"], lazyConnect: true }],
  ["ioredis 5", { keyPrefix: "app:", db: 2, enableAutoPipelining: true, lazyConnect: true }],
  ["ioredis 5", { enableOfflineQueue: false, stringNumbers: true, autoResubscribe: false, commandTimeout: 5_000 }],
  ["ioredis 6", { keyPrefix: "app:", db: 2, enableAutoPipelining: true, replyMapping: "resp3" }],
  ["ioredis 6", { protocol: 2 }],
  ["node-redis 4", { legacyMode: true, database: 2, pingInterval: 1_000 }],
  ["node-redis 5", { RESP: 3, commandOptions: BUFFERS, disableOfflineQueue: true }],
  ["node-redis 6", { RESP: 2, commandOptions: BUFFERS, keyPrefix: Buffer.from("app:"), database: 2 }],
];

tcpTest("with each client's settings, the lock lies beside the client's own keys", async (site, t) => {
  for (const [name, settings] of SETTINGS) {
    await t.step(`${name}: ${Object.keys(settings).join(", ")}`, async () => {
      const { client, locker, close } = await site.open<unknown>(LIBRARIES[name], settings);
      const holder = await site.open<unknown>(LIBRARIES[name], settings);
      if ("enableOfflineQueue" in settings) await until(() => [client, holder.client].every(isReady));
      const options = () => Deno.inspect((client as Redis).options, { depth: 4 });
      const before = options();
      await site.assertPushed(locker, holder.locker);
      assertEquals([await locker.once("v", () => "42"), await locker.once("v", () => "43")], ["42", "42"]);

      const lease = await locker.acquire("listed");
      assertEquals(await Array.fromAsync(locker.list(), ({ key }) => key), ["listed"]);
      const own = ("legacyMode" in settings ? (client as { v4: unknown }).v4 : client) as Redis;
      assertEquals([Number(await own.exists("edge-lock#lock:listed")), options()], [1, before]);
      await lease.release();
      await Promise.all([close(), holder.close(), site.world.proxy.command("FLUSHALL")]);
    });
  }
});

tcpTest("a keyPrefix is the start of a REST client's prefix", async (site) => {
  const lockers = await Array.fromAsync(
    [ioredis, nodeRedis] as Library[],
    async (library) => (await site.open(library, { keyPrefix: "app:" })).locker,
  );
  assertEquals(await countUnder([...lockers, site.world.lockerWith({ prefix: "app:edge-lock" })], 5), 15);
});

tcpTest("databases of one server share channels, and nothing else", async (site) => {
  const [a, b] = await Array.fromAsync([1, 2], async (db) => {
    const { client, locker } = await site.open(ioredis, {}, { localTurns: 4 });
    await client.select(db);
    return locker;
  });
  await using _a = await a.acquire("k"), _b = await b.acquire("k", { wait: 0 });
  const shut = assertRejects(() => a.latch("gate", { count: 1 }).wait({ wait: 400 }), LockBusyError);
  await site.subscribed(1);
  await Promise.all([b.latch("gate", { count: 1 }).countDown(1), shut]);

  const [started, computed] = [Promise.withResolvers<void>(), Promise.withResolvers<string>()];
  const first = site.world.locker.once("v", () => (started.resolve(), computed.promise));
  await started.promise;
  const second = (await site.open(nodeRedis)).locker.once("v", () => "second");
  await site.subscribed(1);
  assertEquals(await b.once("v", () => "of another database"), "of another database");
  computed.resolve("first");
  assertEquals(await Promise.all([first, second]), ["first", "first"]);
});

tcpTest("a client with a cache of its own reads what the last holder wrote", async (site) => {
  const { client, locker } = await site.open(nodeRedis, { RESP: 3, clientSideCache: {} });
  await site.world.redis.set("balance", "old");
  const held = await site.world.locker.acquire("k");
  assertEquals(await client.get("balance"), "old");
  const read = locker.withLock("k", () => client.get("balance"));
  await site.subscribed(1);
  // The news that the cache is stale comes on this connection, and the wake-up overtakes it.
  const invalidation = site.relay.open[0].holdReplies();
  await site.world.redis.set("balance", "new");
  await held.release();
  await Promise.race([read, sleep(100)]).finally(invalidation[Symbol.dispose]);
  assertEquals(await read, "new");
});

tcpTest(
  "views of a node-redis client share its connection for wake-ups, and their signals stop no release",
  async (site) => {
    for (const name of ["node-redis 5", "node-redis 6"] as const) {
      const { client, close } = await site.open(LIBRARIES[name]);
      const request = new AbortController();
      const lockers = times(12, () => new Locker({ redis: fromNodeRedis(client.withAbortSignal(request.signal)) }));
      assertEquals([await countUnder(lockers, 1), site.relay.open.length], [12, 2]);
      const lease = await lockers[0].acquire("k");
      request.abort();
      assert(await lease.release());
      await close();
      await until(() => !site.relay.open.length);
    }
  },
);

tcpTest("a node-redis client's own listeners work after the connection for wake-ups is lost", async (site) => {
  const client = await createClient({ url: site.relay.url }).connect();
  await site.assertPushed(new Locker({ redis: fromNodeRedis(client) }));
  site.relay.subscriber.cut();
  // By this reply, the client has heard of the cut.
  await client.ping().then(() => client.ping());
  let hasEnded = false;
  await client.on("end", () => hasEnded = true).close();
  await until(() => hasEnded && !site.relay.open.length);
});

Deno.test("scripts carry the key-locking flag to an Upstash host, and to no other", async () => {
  const isFlagged = async (host: string) => {
    let body = "";
    const send = ([command, text]: string[]) => {
      if (command === "eval") body = text;
      return Promise.reject(new Error(body ? "down" : "NOSCRIPT No matching script"));
    };
    // It never connects.
    const client = Object.assign(createClient({ url: `rediss://${host}` }), { sendCommand: send });
    await assertRejects(() => new Locker({ redis: fromNodeRedis(client) }).inspect("k"), LockStoreError, "down");
    return body.startsWith("#!lua flags=allow-key-locking");
  };
  assertEquals([await isFlagged("db.upstash.io"), await isFlagged("127.0.0.1")], [true, false]);
});

Deno.test("a bare client, the wrong adapter, and what cannot work are refused by name", () => {
  const bare = new Redis({ lazyConnect: true });
  const root = { host: "127.0.0.1", port: 1 };
  const refusals: [() => unknown, string][] = [
    [() => new Locker({ redis: bare as never }), "fromIoredis"],
    [() => new Locker({ redis: [fromIoredis(bare), createClient() as never] }), "fromNodeRedis"],
    [() => new UsageStats({ redis: bare as never }), "fromIoredis"],
    [() => fromIoredis(createClient() as never), "use fromNodeRedis"],
    [() => fromNodeRedis(bare as never), "use fromIoredis"],
    [() => fromIoredis(undefined as never), "an ioredis client"],
    [() => fromIoredis("redis://127.0.0.1" as never), "an ioredis client"],
    [() => fromIoredis(bare.pipeline() as never), "an ioredis client"],
    [() => fromNodeRedis(Promise.resolve(createClient()) as never), "a node-redis client"],
    [() => fromNodeRedis(createClient().multi()), "createClient()"],
    [() => fromIoredis(new Cluster([root], { lazyConnect: true })), "Cluster"],
    [
      () => LIBRARIES["ioredis 4"]("redis://127.0.0.1:1/2", { lazyConnect: true, enableAutoPipelining: true }),
      "database 0",
    ],
    [() => fromNodeRedis(createCluster({ rootNodes: [{ socket: root }] })), "Cluster"],
    [() => fromNodeRedis(createClientPool()), "pool"],
    [() => fromNodeRedis(createSentinel({ name: "main", sentinelRootNodes: [root] })), "sentinel"],
    [() => fromNodeRedis(createClient().legacy() as never), "legacy()"],
  ];
  for (const [make, name] of refusals) assertThrows(make, TypeError, name);
  assertThrows(() => new Locker({ redis: times(2, () => fromIoredis(bare)) }), RangeError, "twice");
  assertEquals(bare.status, "wait");
});

/** The error of a lock, which must show no secret however it is printed. */
async function failureOf(locker: Locker): Promise<string> {
  const error = await assertRejects(() => locker.acquire("k", { wait: 0 }), LockStoreError);
  const printed = Deno.inspect(error, { depth: 9, showHidden: true });
  assert(!/s3cret|[\da-f]{8}-[\da-f]{4}/.test(printed), printed);
  return error.message;
}

const asUser = (site: Site, name: keyof typeof LIBRARIES, password = "s3cret") =>
  site.open<unknown>(LIBRARIES[name], { username: "app", password, enableReadyCheck: false });

tcpTest("a client in the wrong state fails with the reason", async (site) => {
  assert(/call its connect/.test(await failureOf(new Locker({ redis: fromNodeRedis(createClient()) }))));
  const [io, node] = [await site.open(ioredis), await site.open(nodeRedis, { RESP: 2 })];
  await Promise.all([io.client.subscribe("news"), node.client.subscribe("news", () => {})]);
  for (const { locker } of [io, node]) assert(/subscribe/i.test(await failureOf(locker)));
});

tcpTest("a wrong password or a forbidden script is `unauthorized`, and shows no secret", async (site) => {
  await site.world.proxy.command("ACL", "SETUSER", "app", "on", ">s3cret", "~*", "+@all", "-@scripting");
  for (const name of Object.keys(LIBRARIES) as (keyof typeof LIBRARIES)[]) {
    assert(/unauthorized.*NOPERM/.test(await failureOf((await asUser(site, name)).locker)), name);
  }
  for (const name of ["ioredis 5", "ioredis 6"] as const) {
    assert(/unauthorized.*WRONGPASS/.test(await failureOf((await asUser(site, name, "not s3cret")).locker)), name);
  }
});

tcpTest("where the user may use no channel, waiters poll", async (site) => {
  await site.world.proxy.command("ACL", "SETUSER", "app", "on", ">s3cret", "~*", "+@all", "resetchannels");
  const lockers = await Array.fromAsync(
    Object.keys(LIBRARIES),
    async (name) => (await asUser(site, name as never)).locker,
  );
  assertEquals(await countUnder(lockers, 2), 12);
  await until(() => site.relay.subscriber);
  assert(site.relay.wires.length <= 12, `${site.relay.wires.length} connections`);
});
