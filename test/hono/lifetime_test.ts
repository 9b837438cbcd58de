import { assert, assertEquals, assertRejects } from "@std/assert";
import { type Context, Hono } from "hono";
import { stream, streamSSE, streamText } from "hono/streaming";
import { timeout } from "hono/timeout";
import { type Lease, type Locker, type LockEvent, LockLostError, serialize } from "../../mod.ts";
import { virtualTest } from "../support/virtual.ts";
import { sleep, until } from "../support/wait.ts";
import { test } from "../support/world.ts";

const key = "k";
const isHeld = async ({ locker }: { locker: Locker }) => (await locker.inspect(key)).holders.length > 0;
const releases = ({ events }: { events: LockEvent[] }) => events.filter(({ type }) => type === "released").length;

function recordingContext() {
  const kept: Promise<unknown>[] = [];
  return { kept, waitUntil: (work: Promise<unknown>) => void kept.push(work), passThroughOnException() {}, props: {} };
}

virtualTest("a streamed response that outer middleware drops does not keep the key", async (scene) => {
  const { locker, events } = scene.process();
  const app = new Hono().onError((_, c) => c.text("dropped", 500)).use((_c, next) => next().then(() => JSON.parse("")))
    .get("/", serialize({ locker, key }), (c) => streamText(c, (body) => body.write("a").then(() => {})));
  assertEquals((await app.request("/")).status, 500);
  await until(() => events.some(({ type }) => type === "released"));
});

virtualTest("holdUntil keeps the key after the response", async (scene) => {
  const world = scene.process();
  const work = Promise.withResolvers<void>();
  const app = new Hono().get("/", serialize({ locker: world.locker, key }), (c) => {
    c.var.lease.holdUntil(work.promise);
    return c.text("accepted", 202);
  });
  assertEquals([(await app.request("/")).status, await isHeld(world)], [202, true]);
  work.resolve();
  await until(async () => !await isHeld(world));
});

virtualTest(
  "event streams and chunked text hold the key to the end of the body, and others only if asked",
  async (scene) => {
    const world = scene.process();
    const cases = [[streamSSE, undefined, true], [streamText, undefined, true], [stream, undefined, false], [
      stream,
      "body",
      true,
    ], [streamSSE, "handler", false]] as const;
    for (const [helper, hold, follows] of cases) {
      const finish = Promise.withResolvers<void>();
      const app = new Hono().get("/", serialize({ locker: world.locker, key, hold }), (c) =>
        helper(c, async (body) => {
          await body.write("a");
          await finish.promise;
          await body.write("b");
        }));
      const text = (await app.request("/")).text();
      assertEquals(await isHeld(world), follows);
      finish.resolve();
      assertEquals([await text, await isHeld(world)], ["ab", false]);
    }
  },
);

virtualTest("a stream's writer keeps the key after the client hangs up, until it ends", async (scene) => {
  const world = scene.process();
  let writing = true, writes = 0;
  const app = new Hono().get(
    "/",
    serialize({ locker: world.locker, key, ttl: 400 }),
    (c) =>
      streamText(c, async (body) => {
        for (; writing; writes++) await body.write(".").then(() => sleep(10));
      }),
  );
  await (await app.request("/")).body!.cancel();
  await until(() => writes > 60);
  assert(await isHeld(world));
  writing = false;
  await until(() => releases(world));
});

virtualTest("a writer that never ends is told that it lost the key, drain after the hang-up", async (scene) => {
  const world = scene.process();
  let lease: Lease;
  const endless = (c: Context) => {
    lease = c.var.lease;
    return new Response(new ReadableStream({ pull: (body) => body.enqueue(new Uint8Array(1)) }));
  };
  const app = new Hono().get("/", serialize({ locker: world.locker, key, hold: "body", drain: 100 }), endless);
  await (await app.request("/")).body!.cancel();
  await world.locker.withLock(key, () => assert(lease.signal.aborted), { wait: 3_000 });
});

virtualTest("a body fails when its lease is lost, and one that fails frees the key", async (scene) => {
  const world = scene.process();
  const app = new Hono().use(serialize({ locker: world.locker, key, hold: "body", maxHold: 300 }))
    .get("/stalled", () => new Response(new ReadableStream()))
    .get("/broken", () => new Response(new ReadableStream({ pull: (body) => body.error(new EvalError()) })));
  await assertRejects(async () => (await app.request("/broken")).text(), EvalError);
  assertEquals(releases(world), 1);
  await assertRejects(async () => (await app.request("/stalled")).text(), LockLostError);
});

virtualTest(
  "a handler that timeout() has answered for keeps the key, or if timeout() is inside, loses its lease",
  async (scene) => {
    const world = scene.process();
    const [finish, guard] = [Promise.withResolvers<void>(), serialize({ locker: world.locker, key })];
    let lease!: Lease;
    const slow = (c: Context) => (lease = c.var.lease, finish.promise.then(() => c.text("late")));
    const app = new Hono().get("/inside", guard, timeout(50), slow).get("/outside", timeout(300), guard, slow);
    assertEquals([(await app.request("/inside")).status, lease.signal.aborted], [504, true]);
    assertEquals([(await app.request("/outside")).status, await isHeld(world)], [504, true]);
    finish.resolve();
    await until(async () => !await isHeld(world), 2_000);
  },
);

test("waitUntil is found on Workers, Netlify and Supabase, and has the whole section before the handler", async (world) => {
  for (const platform of ["Workers", "Netlify", "Supabase"]) {
    const context = recordingContext();
    const finish = Promise.withResolvers<void>();
    let section: Promise<number> | undefined;
    const app = new Hono().get("/", serialize({ locker: world.locker, key }), async (c) => {
      section = context.kept[0].then(() => world.seen("acquired") - world.seen("released"));
      await finish.promise;
      return c.text("ok");
    });
    if (platform === "Supabase") Object.assign(globalThis, { EdgeRuntime: context });
    const response = app.request(
      "/",
      {},
      platform === "Netlify" ? { context } : {},
      platform === "Workers" ? context : undefined,
    );
    await until(() => section !== undefined).finally(() => Reflect.deleteProperty(globalThis, "EdgeRuntime"));
    finish.resolve();
    assertEquals([(await response).status, await section], [200, 0], platform);
  }
});

test("with waitUntil the release is off the response path, except at wait: 0; without, it is awaited", async (world) => {
  world.proxy.inject("delay", { ms: 60 });
  for (const [wait, kept, releasedFirst] of [[1_000, true, false], [0, true, true], [1_000, false, true]] as const) {
    const [context, before] = [recordingContext(), world.seen("released")];
    const app = new Hono().get("/", serialize({ locker: world.locker, key, wait }), (c) => c.text("ok"));
    await app.request("/", {}, {}, kept ? context : undefined);
    assertEquals(world.seen("released") > before, releasedFirst);
    await Promise.all(context.kept);
    assertEquals(world.seen("released"), before + 1);
  }
});

test("HEAD, bodiless replies and upgrades release with the handler, and are passed on untouched", async (world) => {
  const [empty, upgrade] = [new Response(null, { status: 204 }), new Response(null, { status: 101 })];
  const app = new Hono().use(serialize({ locker: world.locker, key, hold: "body" }))
    .get("/empty", () => empty).get("/upgrade", () => upgrade).get("/text", (c) => c.text("body"));
  assert(await app.request("/empty") === empty && !await isHeld(world));
  assert(await app.request("/upgrade") === upgrade && !await isHeld(world));
  assert((await app.request("/text", { method: "HEAD" })).ok && !await isHeld(world));
});

test("a real WebSocket upgrade works behind serialize", async (world) => {
  const app = new Hono().get("/", serialize({ locker: world.locker, key, hold: "body", serverTiming: true }), (c) => {
    const { socket, response } = Deno.upgradeWebSocket(c.req.raw);
    socket.onopen = () => socket.close(4000);
    return response;
  });
  await using server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, app.fetch);
  const closed = new Promise<CloseEvent>((resolve) =>
    new WebSocket(`ws://127.0.0.1:${server.addr.port}`).onclose = resolve
  );
  assertEquals([(await closed).code, await isHeld(world)], [4000, false]);
});
