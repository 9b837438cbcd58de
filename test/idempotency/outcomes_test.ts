// What the stacks of rule_test.ts do not reach.
import { assertEquals } from "@std/assert";
import * as wrappers from "edge-lock/fetch";
import { type Context, Hono } from "hono";
import { every } from "hono/combine";
import { cors } from "hono/cors";
import { HTTPException } from "hono/http-exception";
import { timeout } from "hono/timeout";
import { Hono as Hono5 } from "npm:hono@^5.0.0";
import { defineHandler } from "npm:hono@^5.0.0/handler";
import { idempotent, serialize } from "../../mod.ts";
import { post, summary } from "../http/support.ts";
import { virtualTest } from "../support/virtual.ts";
import { sleep } from "../support/wait.ts";

let keys = 0;

/** Sends a request, and a retry after each of `gaps`. Only the handler's first run is `first`. */
function retried(chain: unknown[], first: (c: Context) => unknown, ...gaps: number[]): Promise<string[]> {
  let runs = 0;
  const app = new Hono().onError((error, c) =>
    error instanceof HTTPException ? c.newResponse(null, error.status) : c.text("", 500)
  )
    .use(...chain as never[]).post("/", (c) => runs++ ? c.text("again") : first(c) as Response);
  const key = `${keys++}`;
  return Array.fromAsync([0, ...gaps], (ms) => sleep(ms).then(() => summary(app.fetch(post("/", { key })))));
}

const late = (end: (c: Context) => unknown) => (c: Context) => sleep(500).then(() => end(c));
const fail = (status: 303 | 502 | 504) => () => Promise.reject(new HTTPException(status));

virtualTest("a later timeout() aborts the signal, and a late success is still replayed", async (scene) => {
  const guard = idempotent({ locker: scene.process().locker, scope: "s" });
  const report = late((c) => c.json(c.var.idempotency.lease.signal.aborted));
  for (const chain of [[guard, timeout(100)], [every(guard, timeout(100))]]) {
    assertEquals(await retried(chain, report, 0, 1_000), ["504 ", "409", "200* true"]);
  }
});

virtualTest("a late handler keeps the status and headers that it set before the timeout", async (scene) => {
  const app = new Hono().onError((_, c) => (c.status(504), c.header("Retry-After", "1"), c.json("late")));
  app.post("/", every(timeout(100), idempotent({ locker: scene.process().locker, scope: "s" })), async (c) => {
    c.status(201);
    c.header("X-Before", "1");
    await sleep(500);
    c.header("X-After", "1");
    return c.json("made");
  });
  await summary(app.fetch(post()));
  const replay = await sleep(1_000).then(() => app.fetch(post()));
  const names = ["content-type", "idempotent-replayed", "x-after", "x-before"];
  assertEquals([await summary(replay), [...replay.headers.keys()]], ['201* "made"', names]);
});

virtualTest("a late success is replayed after a timeout on each side of the guard", async (scene) => {
  const app = new Hono().onError((_, c) => (c.status(504), c.json("late")));
  const guard = idempotent({ locker: scene.process().locker, scope: "s" });
  app.use(timeout(100), guard, timeout(200)).post("/", late((c) => c.json("made")) as never);
  const send = (ms: number) => sleep(ms).then(() => summary(app.fetch(post())));
  assertEquals(await Array.fromAsync([0, 20_000], send), ['504 "late"', '200* "made"']);
});

virtualTest("a redirect that is thrown after a timeout is a success", async (scene) => {
  const chain = [timeout(100), idempotent({ locker: scene.process().locker, scope: "s" })];
  assertEquals(await retried(chain, late(fail(303)), 1_000), ["504 ", "303* "]);
});

virtualTest("a thrown 5xx holds its retry up for a ttl at most, and only if it could be a timeout", async (scene) => {
  const chain = [idempotent({ locker: scene.process().locker, scope: "s", ttl: 2_000 })];
  assertEquals(await retried(chain, fail(502), 0), ["502 ", "200 again"]);
  assertEquals(await retried(chain, late(fail(502)), 0), ["502 ", "200 again"]);
  assertEquals(await retried(chain, late(fail(504)), 0, 2_000), ["504 ", "409", "200 again"]);
  assertEquals(await retried([...chain, cors()], late(fail(502)), 0, 2_000), ["502 ", "409", "200 again"]);
  assertEquals(await retried(chain, late((c) => c.text("", 504)), 0), ["504 ", "200 again"]);
});

virtualTest("a later timeout of any 5xx is noticed, however it is combined", async (scene) => {
  const { locker } = scene.process();
  const [guard, giveUp] = [idempotent({ locker, scope: "s" }), timeout(100, new HTTPException(503))];
  const chains = [[every(guard, giveUp)], [guard, every(giveUp, serialize({ locker, key: "k" }))]];
  for (const chain of chains) {
    assertEquals(await retried(chain, late((c) => c.text("late")), 0, 1_000), ["503 ", "409", "200* late"]);
  }
});

virtualTest("a plain Response runs once while an earlier timeout's answer is still on its way", async (scene) => {
  const guard = idempotent({ locker: scene.process().locker, scope: "s" });
  const slow = (_: Context, next: () => Promise<void>) => next().then(() => sleep(1_000));
  for (const status of [429, 503] as const) {
    const chain = [slow, timeout(100, new HTTPException(status)), guard];
    assertEquals(await retried(chain, late(() => new Response()), 20_000), [`${status} `, "410"]);
  }
});

virtualTest("if the context cannot be watched, a late handler's retry gets 410", async (scene) => {
  const seal = (c: Context, next: () => Promise<void>) => (Object.preventExtensions(c), next());
  const chain = [seal, timeout(100), idempotent({ locker: scene.process().locker, scope: "s" })];
  assertEquals(await retried(chain, late(() => new Response()), 20_000), ["504 ", "410"]);
});

virtualTest("a thrown 5xx is replayed if store says that it is final", async (scene) => {
  const chain = [idempotent({ locker: scene.process().locker, scope: "s", store: () => true })];
  assertEquals(await retried(chain, late(fail(504)), 0), ["504 ", "504* "]);
});

virtualTest("later middleware that throws after a success lets the retry run", async (scene) => {
  let commits = 0;
  const commit = (_: Context, next: () => Promise<void>) => next().then(() => void (commits++ || JSON.parse("")));
  const chain = [idempotent({ locker: scene.process().locker, scope: "s" }), commit];
  assertEquals(await retried(chain, (c) => c.text("rolled back"), 0), ["500 ", "200 again"]);
});

virtualTest("on Hono 5, an error in defineHandler lets the retry run", async (scene) => {
  const app = new Hono5().onError((_, c) => c.text("failed", 500));
  app.use(
    idempotent({ locker: scene.process().locker, scope: "s" }) as never,
    (_, next) => next().then(() => sleep(50)),
  );
  let runs = 0;
  app.post("/", defineHandler({ json: (body: unknown) => body })(() => runs++ ? { runs } : JSON.parse("")));
  const send = () => summary(app.fetch(post("/", { body: "{}", headers: { "Content-Type": "application/json" } })));
  assertEquals([await send(), await send()], ["500 failed", '200 {"runs":2}']);
});

virtualTest("whatever an inner guard answers in the handler's place, nothing is stored", async (scene) => {
  const { locker } = scene.process();
  const options = { locker, scope: "s", store: () => true };
  const refusals = {
    "429": { wait: 0 },
    "499 ": { wait: 5_000 },
    "202 queued": { wait: 0, onBusy: () => new Response("queued", { status: 202 }) },
  };
  for (const [expected, terms] of Object.entries(refusals)) {
    const [inner, ok] = [{ locker, key: "k", ...terms }, () => new Response("ran")];
    const routed = new Hono().post("/", serialize(inner), ok);
    const apps = [
      new Hono().use(idempotent(options), (c, next) => next().then(() => c.header("X-Stamp", "1"))).route("/", routed)
        .fetch,
      wrappers.idempotent(options, wrappers.serialize(inner, ok)),
      wrappers.idempotent(options, (request) => routed.fetch(request)),
    ];
    for (const app of apps) {
      const [key, client] = [`${keys++}`, new AbortController()];
      sleep(500).then(() => client.abort());
      const refused = await locker.withLock("k", () => summary(app(post("/", { key, signal: client.signal }))));
      assertEquals([refused, await summary(app(post("/", { key })))], [expected, "200 ran"]);
    }
  }
});
