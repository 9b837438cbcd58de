import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { Redis } from "@upstash/redis";
import { type Context, Hono } from "hono";
import { every, except } from "hono/combine";
import { HTTPException } from "hono/http-exception";
import { methodOverride } from "hono/method-override";
import { streamText } from "hono/streaming";
import { timeout } from "hono/timeout";
import { validator } from "hono/validator";
import { idempotent, type Lease, Locker, LockLostError, serialize } from "../../mod.ts";
import { post, summary } from "../http/support.ts";
import { assertCovered, virtualTest, waiting } from "../support/virtual.ts";
import { Overlap, sleep, times } from "../support/wait.ts";

const pass = async (_: Context, next: () => Promise<void>) => void await next();

for (const tuning of [{}, { SMALL: 1 }] as Record<string, number>[]) {
  virtualTest(`an inner guard's terms hold for every key that it names (${JSON.stringify(tuning)})`, async (scene) => {
    const { locker } = scene.process();
    for (const key of [["a", "b"], ["a"]]) {
      let lease!: Lease;
      const inner = serialize({ locker, key, cooldown: 5_000, ttl: 900 });
      const app = new Hono().get("/", serialize({ locker, key: "a", localTurns: 2 }), inner, (c) => {
        (lease = c.var.lease).holdUntil(sleep(3_000));
        return c.json(lease.keys);
      });
      assertEquals(await (await app.request("/")).json(), key);
      await sleep(2_000);
      await assertCovered(scene, lease);
      assertEquals(await locker.tryAcquire("a"), null);
      await sleep(3_000);
      assertEquals((await locker.inspect("a")).holders.map(({ holds }) => holds), [0]);
      await sleep(5_000);
    }
  }, { tuning });
}

virtualTest("losing the outer key aborts the inner lease", async (scene) => {
  const { locker } = scene.process();
  for (const outer of [{ maxHold: 300 }, { ttl: 300 }]) {
    const app = new Hono().onError((_, c) => c.text("lost", 500))
      .get("/", serialize({ locker, key: "a", ...outer }), serialize({ locker, key: ["a", "b"] }), async (c) => {
        if (outer.ttl) await locker.forceRelease("a");
        await sleep(400);
        assert(c.var.lease.signal.aborted);
        return c.text("went on");
      });
    assertEquals(await (await app.request("/")).text(), "lost");
    assertEquals(await Array.fromAsync(locker.list()), []);
  }
});

virtualTest(
  "an inner guard waits for its other keys, takes a held one from a pool, and may hold a body",
  async (scene) => {
    const { locker } = scene.process();
    const outer = serialize({ locker, key: "a", hold: "handler" });
    const app = new Hono()
      .get("/wait", outer, serialize({ locker, key: ["a", "b"] }), (c) => c.json(scene.now))
      .get("/pool", outer, serialize({ locker, key: ["c", "a"], count: 1 }), (c) => c.json(c.var.lease.keys))
      .get("/body", outer, serialize({ locker, key: "a", hold: "body" }), (c) => streamText(c, () => sleep(500)));
    await locker.acquire("b", { ttl: 1_000, renew: false });
    const entered = await (await app.request("/wait")).json();
    assert(entered > 1_000 && entered < 1_100);
    assertEquals(await (await app.request("/pool")).json(), ["a"]);
    const text = (await app.request("/body")).text();
    assertEquals([await locker.tryAcquire("a"), await text], [null, ""]);
  },
);

virtualTest(
  "a request that methodOverride dispatches again does not wait for itself, and others do wait",
  async (scene) => {
    const { locker } = scene.process();
    const shared = { waitUntil() {}, passThroughOnException() {}, props: {} };
    for (const context of [undefined, shared]) {
      const [app, overlap] = [new Hono(), new Overlap()];
      app.use(serialize({ locker, key: "k", wait: 2_000 })).use(methodOverride({ app, query: "_method" }));
      app.delete("/", (c) => overlap.during(100).then(() => c.text("deleted")));
      const send = (i: number) =>
        sleep(i * 30).then(() => app.request("/?_method=DELETE", { method: "POST" }, {}, context));
      const statuses = (await Promise.all(times(4, send))).map(({ status }) => status);
      assertEquals([statuses, overlap.most], [[200, 200, 200, 200], 1]);
    }
  },
);

virtualTest("any later middleware that answers for a running handler costs it its lease", async (scene) => {
  const { locker } = scene.process();
  let lease!: Lease;
  const slow = (c: Context) => (lease = c.var.lease, sleep(500).then(() => c.text("late")));
  const race = (c: Context, next: () => Promise<void>) =>
    Promise.race([next(), sleep(100).then(() => c.text("", 503))]);
  const [guard, late] = [serialize({ locker, key: "k" }), timeout(100, new HTTPException(408))];
  const app = new Hono().get("/408", guard, late, slow).get("/deep", guard, pass, late, pass, slow)
    .get("/race", guard, race, slow)
    .route("/sub", new Hono().onError((_, c) => c.text("", 408)).get("/", guard, late, slow));
  for (const [path, status] of [["/408", 408], ["/deep", 408], ["/race", 503], ["/sub", 408]] as const) {
    assertEquals([(await app.request(path)).status, lease.signal.aborted], [status, true], path);
  }
});

virtualTest("a handler that has ended keeps its holdUntil work, whatever error answers the request", async (scene) => {
  const { locker, events } = scene.process();
  let lease!: Lease;
  const background = (ms: number, error?: Error) => async (c: Context) => {
    (lease = c.var.lease).holdUntil(sleep(1_000));
    await sleep(ms);
    if (error) throw error;
    return c.text("late");
  };
  const guard = serialize({ locker, key: "k", serverTiming: true });
  const own = background(1, new HTTPException(504));
  const app = new Hono().get("/outside", timeout(100), guard, pass, background(300))
    .get("/own", guard, own).get("/behind", guard, timeout(100), own)
    .route("/sub", new Hono().onError((_, c) => c.text("", 504)).get("/", guard, pass, own));
  for (const path of ["/outside", "/own", "/behind", "/sub"]) {
    const response = await app.request(path);
    await response.text();
    await sleep(600);
    assertEquals([response.status, lease.signal.aborted, await locker.tryAcquire("k")], [504, false, null], path);
    await sleep(600);
  }
  assert(!events.some(({ type }) => type === "lost"));
});

virtualTest("a request that was answered while it queued, or while it acquired, never starts", async (scene) => {
  for (const roundTrip of [20, 400]) {
    const { locker } = scene.process({ roundTrip });
    let runs = 0;
    const app = new Hono().get("/", timeout(100), serialize({ locker, key: "k" }), (c) => c.json(++runs));
    const holder = roundTrip < 100 ? await locker.acquire("k") : undefined;
    const { result } = await waiting(Promise.resolve(app.request("/")), 1_000);
    assertEquals([(await result).status, (await locker.inspect("k")).waiters], [504, []]);
    await holder?.release();
    await sleep(1_000);
    assertEquals([runs, await Array.fromAsync(locker.list())], [0, []]);
  }
});

virtualTest("a late handler is told, also through hono/combine and past a validator", async (scene) => {
  const guard = serialize({ locker: scene.process().locker, key: "k" });
  const chains = [
    [except("/other", guard), timeout(50)],
    [every(guard, timeout(50))],
    [guard, validator("query", (query) => query), timeout(50)],
  ];
  for (const [position, chain] of chains.entries()) {
    let lease!: Lease;
    const app = new Hono();
    for (const middleware of chain) app.use(middleware);
    app.get("/", (c: Context) => (lease = c.var.lease, sleep(200).then(() => c.text("late"))));
    assertEquals([(await app.request("/")).status, lease.signal.aborted], [504, true], `chain ${position}`);
  }
});

virtualTest(
  "an inner guard does not stand in a local line behind a caller that waits for the outer key",
  async (scene) => {
    const { locker } = scene.process({ localTurns: 4 });
    const work = (c: Context) => sleep(100).then(() => c.text("ok"));
    const app = new Hono()
      .get(
        "/1",
        serialize({ locker, key: "a" }),
        (_, next) => sleep(300).then(next),
        serialize({ locker, key: "b" }),
        work,
      )
      .get("/2", serialize({ locker, key: ["a", "b"], localTurns: 1 }), work)
      .get("/3", serialize({ locker, key: "b" }), work);
    const sent = [1, 2, 3].map((n) => sleep(50 * n).then(() => app.request(`/${n}`)));
    assertEquals([(await Promise.all(sent)).map(({ status }) => status), scene.now < 2_000], [[200, 200, 200], true]);
  },
);

virtualTest("an outer guard's local turn does not pass to a neighbour while an inner lease lasts", async (scene) => {
  const { locker } = scene.process();
  const overlap = new Overlap();
  const outer = serialize({ locker, key: "k", localTurns: 4 });
  const app = new Hono().get("/", outer, serialize({ locker, key: "k", ttl: 5_000 }), async (c) => {
    c.var.lease.holdUntil(overlap.during(2_000));
    await sleep(200);
    return c.text("ok");
  }).get("/neighbour", outer, (c) => overlap.during(100).then(() => c.text("ok")));
  const replies = await Promise.all([app.request("/"), sleep(100).then(() => app.request("/neighbour"))]);
  assertEquals([replies.map(({ status }) => status), overlap.most], [[200, 200], 1]);
});

virtualTest(
  "after any error, the lease aborts before the next holder enters, and is not reported lost",
  async (scene) => {
    const { locker, events } = scene.process();
    let lease!: Lease;
    const slow = (c: Context) => (lease = c.var.lease, sleep(500).then(() => c.text("late")));
    const guard = serialize({ locker, key: "k", localTurns: 2 });
    const app = new Hono().get("/", guard, timeout(100, new HTTPException(429)), slow);
    const next = sleep(50).then(() => locker.withLock("k", () => lease.signal.aborted, { localTurns: 2 }));
    assertEquals([(await app.request("/")).status, await next], [429, true]);
    assertThrows(() => lease.throwIfLost(), LockLostError);
    assert(!events.some(({ type }) => type === "lost"));
  },
);

virtualTest("a request that a handler sends through the app with its own env waits like any other", async (scene) => {
  const guard = serialize({ locker: scene.process().locker, key: "k", wait: 0 });
  const env = { name: "env" };
  const app = new Hono();
  app.use(guard, pass).get("/*", (c) => c.text("entered"));
  app.post("/", async (c: Context) => {
    const { status } = await app.request(c.req.query("to")!, {}, c.env);
    return c.json([status, c.env.name]);
  });
  for (const [to, body] of [["/", "text"], ["/other", new URLSearchParams("a=1")]]) {
    assertEquals(await (await app.request(`/?to=${to}`, { method: "POST", body }, env)).json(), [429, "env"]);
  }
});

virtualTest("a form's handler that sends a request to its own path does not share its lease with it", async (scene) => {
  const guard = serialize({ locker: scene.process().locker, key: "k", wait: 0 });
  for (const method of ["GET", "POST", "DELETE"]) {
    for (const shape of ["flat", "sub-app", "sub-app with onError"]) {
      const [app, sub] = [new Hono(), new Hono()];
      if (shape.endsWith("onError")) sub.onError((_, c) => c.text("", 500));
      (shape === "flat" ? app : sub).use(guard, methodOverride({ app })).all("/", async (c, _next) => {
        if (c.req.query("inner")) return c.text("entered");
        const body = method === "GET" ? null : new URLSearchParams("a=1");
        return c.json((await app.request("/?inner=1", { method, body }, c.env)).status);
      });
      app.route("/", sub);
      for (const form of ["a=1", "_method=PUT", "_method=delete"]) {
        const response = await app.request("/", { method: "POST", body: new URLSearchParams(form) }, {});
        assertEquals(await response.json(), 429, `${method} from ${form}, ${shape}`);
      }
    }
  }
});

virtualTest("a guard whose client keeps a sync token of its own asks the store before it enters", async (scene) => {
  const { link } = scene.process();
  const lockerWith = (token: string) => {
    const redis = new Redis({ url: link.url, token: "token", readYourWrites: Boolean(token) });
    return new Locker({
      redis: Object.defineProperty(redis, "readYourWritesSyncToken", { get: () => token, set() {} }),
    });
  };
  const outer = lockerWith("a");
  const guards = [
    (locker: Locker) => serialize({ locker, key: "k" }),
    (locker: Locker) => idempotent({ locker, scope: "s" }),
  ];
  for (const guard of guards) {
    const asks = await Array.fromAsync([outer, lockerWith(""), lockerWith("b")], async (inner, key) => {
      let before = 0;
      const mark = (_: Context, next: () => Promise<void>) => (before = link.log.length, next());
      const app = new Hono().use(...[guard(outer), mark, guard(inner)] as never[]).post(
        "/",
        (c) => c.json(link.log.length > before),
      );
      return await (await app.fetch(post("/", { key: `${key}` }))).json();
    });
    assertEquals(asks, [false, false, true]);
  }
});

virtualTest("a handler can detach its lease for a single resume", async (scene) => {
  const { locker } = scene.process();
  const app = new Hono().get(
    "/",
    serialize({ locker, key: "k" }),
    async (c) => c.json(await c.var.lease.detach({ singleUse: true })),
  );
  const handle = await (await app.request("/")).json();
  await using _lease = await locker.resume(handle);
  await assertRejects(() => locker.resume(handle), LockLostError);
});

virtualTest(
  "a form that a handler posts to its own path waits, even if a field of the first says post",
  async (scene) => {
    const form = (type: string) => post("/", { body: new URLSearchParams({ type }) });
    let runs = 0;
    const app: Hono = new Hono();
    app.post("/", serialize({ locker: scene.process().locker, key: "k", wait: 100 }), async (c) => {
      return c.text(runs++ ? "entered" : await summary(app.fetch(form("comment"), c.env)));
    });
    assertEquals(await summary(app.fetch(form("post"))), "200 429");
  },
);

virtualTest("inside local turns, an inner guard's fence is below no earlier turn's", async (scene) => {
  const { locker } = scene.process();
  const fences: number[] = [];
  const note = (c: Context) => (fences.push(c.var.lease.fence), sleep(100).then(() => c.text("")));
  const turns = serialize({ locker, key: "k", localTurns: 4 });
  const app = new Hono().get("/", turns, note).get("/inner", turns, serialize({ locker, key: "k", ttl: 5_000 }), note);
  await Promise.all(["/", "/", "/inner", "/"].map((path, i) => sleep(i).then(() => app.request(path))));
  assertEquals([fences.length, new Set(fences).size, fences], [4, 4, fences.toSorted()]);
});
