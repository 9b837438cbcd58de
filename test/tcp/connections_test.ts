import { assert, assertEquals, assertRejects } from "@std/assert";
import { Redis } from "ioredis";
import { fromIoredis } from "edge-lock/tcp";
import { Locker, LockLostError, LockStoreError } from "../../mod.ts";
import { times, until } from "../support/wait.ts";
import { hasRedisServer } from "../support/world.ts";
import { countUnder, type Library, type Site, withSite } from "./support.ts";
import { LIBRARIES } from "./versions.ts";

/** Runs on every version of both clients at once, each with a Redis of its own. */
function eachClient(name: string, body: (site: Site, library: Library) => Promise<void>): void {
  Deno.test(name, { ignore: !hasRedisServer }, async () => {
    const failures = await Promise.all(
      Object.entries<Library>(LIBRARIES).map(([version, library]) =>
        withSite((site) => body(site, library)).then(() => [], (error) => [`${version}: ${error.stack}`])
      ),
    );
    assertEquals(failures.flat(), []);
  });
}

eachClient("one wake-up connection opens at the first wait, and closes with the client", async (site, library) => {
  const { locker, adaptAgain, close } = await site.open(library);
  await locker.withLock("free", () => {});
  assertEquals(site.relay.wires.length, 1);
  await site.assertPushed(locker);
  await site.assertPushed(new Locker({ redis: adaptAgain() }));
  assertEquals(await countUnder(times(10, () => locker), 2), 20);
  await site.subscribed(0);
  assertEquals(site.relay.wires.length, 2);
  await close();
  await until(() => !site.relay.open.length);
});

eachClient("a wait that begins with the client's last reply leaves no connection", async (site, library) => {
  const { client, locker } = await site.open(library);
  await locker.withLock("k", () => {});
  await using _ = await site.world.locker.acquire("k");
  const replies = site.relay.open[0].holdReplies();
  const waiter = assertRejects(() => locker.acquire("k", { wait: 300 }), LockStoreError);
  await site.world.queued("k", 1);
  const { close, quit } = client as Record<string, () => Promise<unknown>>;
  const closed = (close ?? quit).call(client);
  replies[Symbol.dispose]();
  await Promise.all([closed, waiter]);
  await until(() => !site.relay.open.length);
});

eachClient("a client's first lock sends one script's body, and no later Locker sends any", async (site, library) => {
  const { adaptAgain } = await site.open(library);
  const lock = () => new Locker({ redis: adaptAgain() }).withLock("k", () => {});
  await lock();
  // However many other clients the process has made meanwhile.
  times(300, () => new Locker({ redis: fromIoredis(new Redis({ lazyConnect: true })) }));
  await lock();
  assertEquals(site.relay.wires[0].sent.match(/(?<=\r\n)eval(sha)?(?=\r\n)/g), [
    "evalsha",
    "eval",
    ...times(3, () => "evalsha"),
  ]);
});

eachClient("a channel can be joined again before Redis has confirmed that it was left", async (site, library) => {
  const { locker } = await site.open(library);
  const latch = locker.latch("gate", { count: 1 });
  const leave = new AbortController();
  const first = assertRejects(() => latch.wait({ signal: leave.signal }), DOMException);
  await site.subscribed(1);
  await locker.inspect("gate");
  const held = site.relay.subscriber.holdReplies();
  leave.abort();
  await Promise.all([first, site.subscribed(0)]);
  const second = latch.wait();
  await site.subscribed(1);
  held[Symbol.dispose]();
  await Promise.all([latch.countDown(1), second]);
});

eachClient("a waiter outlives the wake-up connection, and the next wait opens another", async (site, library) => {
  const { locker } = await site.open(library);
  const held = await site.world.locker.acquire("k");
  const waiter = locker.withLock("k", () => "entered");
  await site.subscribed(1);
  site.relay.subscriber.cut();
  await held.release();
  assertEquals(await waiter, "entered");
  await site.assertPushed(locker);
  assertEquals(site.relay.open.length, 2);
});

eachClient(
  "a waiter enters although its wake-up connection is never answered, which is then closed",
  async (site, library) => {
    const { locker, close } = await site.open(library);
    const held = await locker.acquire("k");
    {
      using _ = site.relay.stallNewConnections();
      const waiter = locker.withLock("k", () => "entered");
      await until(async () => (await site.world.locker.inspect("k")).waiters.length);
      await held.release();
      assertEquals(await waiter, "entered");
      await close();
    }
    await until(() => site.relay.wires.length === 2 && !site.relay.open.length);
  },
);

eachClient("a request whose reply is lost with its connection is resent, and acts once", async (site, library) => {
  const { locker } = await site.open(library);
  await locker.withLock("k", () => {});
  site.relay.open[0].holdReplies();
  const acquired = locker.acquire("k", { limit: 2 });
  await until(async () => (await site.world.locker.inspect("k")).holders.length);
  site.relay.cut();
  await using lease = await acquired;
  assertEquals((await locker.inspect("k")).holders.map(({ fence }) => fence), [lease.fence]);
});

eachClient("after a restart that loses everything, holders learn of it and waiters go on", async (site, library) => {
  const { locker } = await site.open(library);
  const held = await locker.acquire("k");
  const waiter = locker.withLock("k", ({ fence }) => fence);
  await site.subscribed(1);
  {
    using _ = site.relay.stallNewConnections();
    site.relay.cut();
    await Promise.all([site.world.proxy.command("FLUSHALL"), site.world.proxy.command("SCRIPT", "FLUSH")]);
  }
  assert(await waiter > held.fence);
  await assertRejects(() => held.extend(), LockLostError);
});

eachClient("what it queues while offline, and sends late, takes no key and ends no lease", async (site, library) => {
  const { relay, world } = site;
  const { locker, redis } = await site.open(library);
  const hasty = new Locker({ redis, requestTimeout: 50 });
  const first = await locker.acquire("passed on");
  const outage = relay.stallNewConnections();
  relay.cut();
  const { code } = await assertRejects(() => hasty.acquire("given up"), LockStoreError);
  const late = Promise.allSettled([first.extend(), first.release()]);
  await world.locker.forceRelease("passed on");
  await using second = await world.locker.acquire("passed on");

  outage[Symbol.dispose]();
  await late;
  const [givenUp, passedOn] = [await locker.inspect("given up"), await locker.inspect("passed on")];
  assert(relay.carrying('"join"'), "the late request arrived");
  assertEquals([code, givenUp.holders, passedOn.holders.map(({ fence }) => fence)], ["timeout", [], [second.fence]]);
});
