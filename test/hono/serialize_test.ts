import { assert, assertEquals, assertMatch, assertThrows } from "@std/assert";
import { type Context, Hono } from "hono";
import { type Lease, Locker, type LockError, serialize } from "../../mod.ts";
import { virtualTest } from "../support/virtual.ts";
import { aborted, Overlap, times, until } from "../support/wait.ts";
import { test } from "../support/world.ts";

const key = "secret-key";
const ok = (c: Context) => c.text("ok");
const byCode = (error: Error, c: Context) => c.text((error as LockError).code ?? error.name, 500);
const summary = async (reply: Response | Promise<Response>) => `${(await reply).status} ${await (await reply).text()}`;

virtualTest("a lease lost mid-handler replaces the response, keeping only the earlier headers", async (scene) => {
  const { locker } = scene.process();
  const brief = { locker, key, ttl: 150, renew: false };
  const slow = async (c: Context) => {
    await aborted(c.var.lease.signal);
    c.header("Set-Cookie", "paid=1");
    return c.req.query("throw") ? JSON.parse("") : c.text("paid");
  };
  const app = new Hono().onError(byCode)
    .use((c, next) => (c.header("Access-Control-Allow-Origin", "*"), next()))
    .get("/default", serialize(brief), slow)
    .get("/hook", serialize({ ...brief, onLost: (c) => c.text("sorry", 409) }), slow);
  for (const [path, expected] of [["/default", "500 lost"], ["/hook", "409 sorry"]]) {
    const response = await app.request(path);
    const headers = ["set-cookie", "access-control-allow-origin"].map((name) => response.headers.get(name));
    assertEquals([await summary(response), headers], [expected, [null, "*"]]);
  }
  assertEquals(await summary(app.request("/hook?throw=1")), "500 SyntaxError");
});

virtualTest("GET shares a document and PUT has it alone", async (scene) => {
  const { locker } = scene.process();
  const [readers, all] = [new Overlap(), new Overlap()];
  const app = new Hono()
    .get("/", serialize({ locker, key, mode: "shared" }), async (c) => {
      await Promise.all([readers.during(100), all.during(100)]);
      return ok(c);
    })
    .put("/", serialize({ locker, key }), async (c) => {
      const others = all.now;
      await all.during(20);
      return c.json(others + all.now);
    });
  const replies = await Promise.all(
    ["GET", "GET", "PUT", "GET", "PUT"].map((method) => summary(app.request("/", { method }))),
  );
  assertEquals([replies[2], replies[4], readers.most], ["200 0", "200 0", 2]);
});

virtualTest("a handler that throws frees the key", async (scene) => {
  const { locker } = scene.process();
  const app = new Hono().onError(byCode).get("/", serialize({ locker, key, wait: 0 }), () => JSON.parse(""));
  for (const _ of times(2, String)) assertEquals(await summary(app.request("/")), "500 SyntaxError");
});

virtualTest("a lease that the request has released does not count as held", async (scene) => {
  const { locker } = scene.process();
  const guard = serialize({ locker, key });
  const app = new Hono().get("/", guard, (c, next) => c.var.lease.release().then(next), guard, async (c) => {
    return c.json(await locker.tryAcquire(key));
  });
  assertEquals(await summary(app.request("/")), "200 null");
});

test("requests with one key run one at a time, with a typed lease", async ({ locker }) => {
  const overlap = new Overlap();
  const app = new Hono<{ Bindings: { tenant: string } }>().get(
    "/:id",
    serialize({ locker: () => locker, key: (c) => Promise.resolve(`${c.env.tenant}:${c.req.param("id")}`) }),
    async (c) => {
      const lease: Lease = c.var.lease;
      await overlap.during(5);
      return c.text(`${c.env.tenant.length} ${c.req.param("id").length} ${lease.key}`);
    },
  );
  const replies = await Promise.all(times(8, () => summary(app.request("/7", {}, { tenant: "t" }))));
  assertEquals([new Set(replies), overlap.most], [new Set(["200 1 1 t:7"]), 1]);
});

test("a null key skips the lock, one past the limits gives 400, and undefined is an error", async (world) => {
  const keys: Record<string, string | null> = { none: null, long: "x".repeat(1025), empty: "" };
  const app = new Hono().onError(byCode).get(
    "/:name",
    serialize({ locker: world.locker, key: (c) => keys[c.req.param("name")!] }),
    // @ts-expect-error: with a key that may be null, there may be no lease.
    (c) => c.text(String(c.var.lease satisfies Lease)),
  );
  assertEquals(await summary(app.request("/none")), "200 undefined");
  assertEquals([(await app.request("/long")).status, (await app.request("/empty")).status], [400, 400]);
  assertEquals([await summary(app.request("/bug")), world.proxy.traffic.requests], ["500 TypeError", 0]);
  assertThrows(() => serialize({ locker: world.locker, key, ttl: 1 }), RangeError, "ttl");
  assertThrows(() => serialize({ locker: world.locker, key, permits: 2 }), RangeError, "permits");
});

test("busy gives 429 and a store that is down 503, as problems that hide the key", async ({ locker, proxy }) => {
  const app = new Hono().get("/", serialize({ locker, key, wait: 0 }), () => assert(false) as never);
  const check = async (status: number) => {
    const response = await app.request("/");
    const text = await response.text();
    assertEquals([response.status, JSON.parse(text).status, text.includes(key)], [status, status, false]);
    assertEquals(response.headers.get("content-type"), "application/problem+json");
    assertMatch(response.headers.get("retry-after")!, /^[1-9]\d*$/);
  };
  await locker.withLock(key, () => check(429));
  proxy.inject("quota");
  await check(503);
});

test("onBusy and onStoreError replace those, and run goes on unlocked", async ({ locker, proxy }) => {
  const app = new Hono().get(
    "/",
    serialize({
      locker,
      key,
      wait: 0,
      onBusy: (c, error) => c.text(error.code, 409),
      onStoreError: (c, error) => error.code === "quota" ? "run" : c.text(error.code, 502),
    }),
    (c) => c.text(`lease: ${c.var.lease}`),
  );
  assertEquals(await locker.withLock(key, () => summary(app.request("/"))), "409 busy");
  proxy.inject("quota");
  assertEquals(await summary(app.request("/")), "200 lease: undefined");
  proxy.inject("unauthorized");
  assertEquals(await summary(app.request("/")), "502 unauthorized");
});

test("maxHold defaults to 10 minutes, unless the Locker has its own", async (world) => {
  for (const [maxHold, minutes] of [[undefined, 10], [1_800_000, 30]]) {
    const guard = serialize({ locker: world.lockerWith({ maxHold }), key, ttl: 3_600_000 });
    const app = new Hono().get("/", guard, (c) => c.json(Math.round(c.var.lease.remaining / 60_000)));
    assertEquals(await (await app.request("/")).json(), minutes);
  }
});

test("the same key twice on one request does not wait for itself", async (world) => {
  const twice = { locker: () => new Locker({ redis: world.redis, wait: 0 }), key };
  const app = new Hono().onError(byCode)
    .get("/same", serialize(twice), serialize(twice), ok)
    .get("/more", serialize(twice), serialize({ ...twice, key: [key, "other"] }), (c) => c.json(c.var.lease.keys))
    .get("/upgrade", serialize({ ...twice, mode: "shared" }), serialize(twice), ok);
  assertEquals((await world.cost(async () => assertEquals(await summary(app.request("/same")), "200 ok"))).requests, 2);
  assertEquals(await summary(app.request("/more")), '200 ["secret-key","other"]');
  assertEquals(await summary(app.request("/upgrade")), "500 deadlock");
});

test("semaphores, pools and owners work through serialize", async ({ locker }) => {
  const describe = (c: Context) => c.text(`${c.var.lease.keys} ${c.var.lease.slot}`);
  const app = new Hono()
    .get("/semaphore", serialize({ locker, key: "a", limit: 2, wait: 0 }), describe)
    .get("/pool", serialize({ locker, key: ["a", "b", "c"], count: 1, wait: 0 }), describe)
    .get(
      "/owner",
      serialize({ locker, key: "a", limit: 2, owner: (c) => c.req.query("as"), reentry: "join" }),
      describe,
    );
  await using _lease = await locker.acquire("a", { limit: 2, owner: "me" });
  const replies = [];
  for (const path of ["/semaphore", "/pool", "/owner?as=me", "/owner"]) replies.push(await summary(app.request(path)));
  assertEquals(replies, ["200 a 1", "200 b 0", "200 a 0", "200 a 1"]);
});

test("the wait is added to Server-Timing, also on a response whose headers are immutable", async ({ locker }) => {
  const app = new Hono().use(serialize({ locker, key, serverTiming: true }))
    .get("/", () => Response.redirect("https://example.com/"))
    .get("/timed", (c) => c.text("", 200, { "Server-Timing": "db;dur=1" }));
  assertMatch((await app.request("/")).headers.get("server-timing")!, /^lock;dur=\d+\.\d$/);
  assertMatch((await app.request("/missing")).headers.get("server-timing")!, /^lock;dur=/);
  assertMatch((await app.request("/timed")).headers.get("server-timing")!, /^db;dur=1, lock;dur=/);
});

test("a client that leaves while queued leaves the queue, and only then is its signal read", async (world) => {
  let [runs, reads] = [0, 0];
  const app = new Hono().get("/", serialize({ locker: world.locker, key }), (c) => c.json(++runs));
  await using server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, (request) => {
    const read = () => (reads++, Reflect.get(Request.prototype, "signal", request));
    return app.fetch(Object.defineProperty(request, "signal", { get: read }));
  });
  const url = `http://127.0.0.1:${server.addr.port}`;
  assertEquals([await summary(fetch(url)), reads], ["200 1", 0]);
  await world.locker.withLock(key, async () => {
    const client = new AbortController();
    await world.enqueue(key, 1, () => fetch(url, { signal: client.signal }));
    client.abort();
    await until(() => world.seen("cancelled"));
    assertEquals((await world.locker.inspect(key)).waiters, []);
  });
  assertEquals(runs, 1);
});

test("stacked locks pass a waiter on both keys, who is waiting for the first", async (world) => {
  const { locker } = world;
  let both: Promise<unknown> | undefined;
  const app = new Hono().get(
    "/",
    serialize({ locker, key: "a" }),
    async (_c, next) => {
      both = (await world.enqueue("b", 1, () => locker.withLock(["a", "b"], () => true))).result;
      await next();
    },
    serialize({ locker, key: "b", wait: 0 }),
    ok,
  );
  assertEquals([await summary(app.request("/")), await both], ["200 ok", true]);
});

test("a holder shows its method and route's pattern beside its meta, and a 429 shows none of it", async (world) => {
  const locker = world.lockerWith({ meta: "secret meta" });
  const guard = serialize({ locker, key, owner: (c) => c.req.query("as"), wait: 0 });
  const describe = async (c: Context): Promise<Response> => {
    const [{ label, meta }] = (await locker.inspect(key)).holders;
    const refused = await app.request("/docs/1", { method: "PUT" });
    return c.json([label, meta, refused.status, /secret|docs/.test([...refused.headers] + await refused.text())]);
  };
  const app = new Hono().put("/docs/:id", guard, describe).use("/users/*", guard).get("/users/:name", describe);
  for (const [method, path, pattern] of [["PUT", "/docs/7", "/docs/:id"], ["GET", "/users/ann", "/users/:name"]]) {
    const response = await app.request(`${path}?as=secret-owner`, { method });
    assertEquals(await response.json(), [`${method} ${pattern}`, "secret meta", 429, false]);
  }
});
