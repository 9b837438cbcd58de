import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { idempotencyOf, idempotent, leaseOf, serialize } from "edge-lock/fetch";
import { Hono } from "hono";
import { type Lease, LockLostError, serialize as middleware } from "../../mod.ts";
import { virtualTest } from "../support/virtual.ts";
import { aborted, Overlap, sleep, times } from "../support/wait.ts";
import { test } from "../support/world.ts";
import { post, summary } from "../http/support.ts";

virtualTest("a handler that shares its request's lease keeps it when the first handler ends", async (scene) => {
  const { locker } = scene.process();
  const [options, request, overlap] = [{ locker, key: "k" }, post(), new Overlap()];
  const entered = Promise.withResolvers<void>();
  const first = serialize(options, (_: Request) => (entered.resolve(), sleep(50)))(request);
  await entered.promise;
  const second = serialize(options, (_: Request) => overlap.during(500))(request);
  await Promise.all([first, second, locker.withLock("k", () => overlap.during(10))]);
  assertEquals(overlap.most, 1);
});

virtualTest("parallel loaders exclude each other if each is given a copy of their Request", async (scene) => {
  const { locker } = scene.process();
  const [request, overlap] = [new Request("http://localhost"), new Overlap()];
  const wrapped = () => serialize({ locker, key: "k" }, (_: { request: Request }) => overlap.during(500));
  await Promise.all([0, 100].map((ms) => sleep(ms).then(() => wrapped()({ request: request.clone() }))));
  assertEquals(overlap.most, 1);
});

virtualTest("a Request that is sent twice is a duplicate, also through two nested wrappers", async (scene) => {
  const options = { locker: scene.process().locker, scope: "s" };
  const handler = idempotent(options, idempotent(options, (_: Request) => sleep(500).then(() => new Response("ok"))));
  const request = post();
  const replies = await Promise.all([0, 100, 1_000].map((ms) => sleep(ms).then(() => summary(handler(request)))));
  assertEquals(replies, ["200 ok", "409", "200* ok"]);
});

virtualTest("a handler that succeeds although a wrapper refused it is not run again", async (scene) => {
  const { locker } = scene.process();
  await locker.acquire("k", { renew: false });
  const optional = serialize({ locker, key: "k", wait: 0 }, (_: Request) => new Response());
  const handler = idempotent(
    { locker, scope: "s" },
    async (request) => Response.json((await optional(request)).status),
  );
  assertEquals([await summary(handler(post())), await summary(handler(post()))], ["200 429", "200* 429"]);
});

test("a wrapped handler keeps its arguments and its this, and option functions get them too", async ({ locker }) => {
  const overlap = new Overlap();
  const worker = {
    name: "worker",
    fetch: serialize(
      { locker: () => locker, key: (_, env) => env.tenant },
      async function (this: { name: string }, request: Request, env: { tenant: string }) {
        await overlap.during(5);
        return new Response(`${this.name} ${env.tenant} ${leaseOf(request).key}`);
      },
    ),
  };
  const reused = post();
  const replies = await Promise.all(
    times(6, (i) => sleep(i * 4).then(() => summary(worker.fetch(reused, { tenant: "t" })))),
  );
  assertEquals([new Set(replies), overlap.most], [new Set(["200 worker t t"]), 1]);
});

test("the wrappers answer as the middleware does", async ({ locker, proxy }) => {
  const ok = (request: Request) => new Response(`${leaseOf<Lease | undefined>(request)?.key}`);
  const byHeader = serialize({ locker, key: (request) => request.headers.get("key"), wait: 0 }, ok);
  const send = (key?: string) => summary(byHeader(post("/", { headers: key === undefined ? {} : { key } })));
  assertEquals([await send("k"), await send(), await send(""), await locker.withLock("k", () => send("k"))], [
    ...["200 k", "200 undefined", "400", "429"],
  ]);
  await assertRejects(() => serialize({ locker, key: "k" }, () => JSON.parse(""))(post()), SyntaxError);
  const slow = (request: Request) => aborted(leaseOf(request).signal).then(() => new Response());
  await assertRejects(() => serialize({ locker, key: "k", maxHold: 100 }, slow)(post()), LockLostError);
  const hooked = serialize({ locker, key: "k", maxHold: 100, onLost: (_, error) => new Response(error.code) }, slow);
  assertEquals(await summary(hooked(post())), "200 lost");
  assertThrows(() => leaseOf(post()), TypeError, "serialize");
  assertThrows(() => serialize({ locker, key: "k" }, undefined as never), TypeError, "handler");
  proxy.inject("quota");
  assertEquals(await send("k"), "503");
});

test("they nest, with each other and around a Hono app, and the handler can read a body that they read", async ({ locker }) => {
  class FrameworkRequest extends Request {}
  const id = async (request: Request) => (await request.json()).id;
  const inner = serialize({ locker, key: ["a", "b"], wait: 0 }, async (request) => {
    const { key, attempt } = idempotencyOf(request)!;
    return Response.json([request instanceof FrameworkRequest, await id(request), key, attempt, leaseOf(request).keys]);
  });
  const handler = idempotent({ locker, scope: id, key: id }, serialize({ locker, key: id }, inner));
  const send = () => summary(handler(new FrameworkRequest("http://localhost", { method: "POST", body: '{"id":"a"}' })));
  assertEquals([await send(), await send()], ["200", "200*"].map((status) => `${status} [true,"a","a",1,["a","b"]]`));

  const app = new Hono().post("/", middleware({ locker, key: "a", wait: 0 }), (c) => c.text("inside"));
  assertEquals(await summary(serialize({ locker, key: "a" }, (request) => app.fetch(request))(post())), "200 inside");
});

test("waitUntil is found among the arguments, and on Vercel for any call", async (world) => {
  const kept: Promise<unknown>[] = [];
  const context = { waitUntil: (work: Promise<unknown>) => void kept.push(work) };
  const handler = serialize({ locker: world.locker, key: "k" }, (_: Request, ..._rest: unknown[]) => new Response());
  const vercel = Symbol.for("@vercel/request-context");
  const onVercel = (call: () => Promise<unknown>) => () => {
    Object.assign(globalThis, { [vercel]: { get: () => context } });
    return call().finally(() => Reflect.deleteProperty(globalThis, vercel));
  };
  const calls = [
    () => handler(post(), {}, context),
    onVercel(() => handler(post())),
    onVercel(() => world.locker.withLock("k", () => {})),
  ];
  for (const [i, call] of calls.entries()) {
    await call();
    assert(kept.length > 0);
    await Promise.all(kept.splice(0));
    assertEquals(world.seen("released"), i + 1);
  }
});
