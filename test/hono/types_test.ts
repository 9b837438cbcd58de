// `deno test` checks these types, and fails on a line that is expected to be an error and is not.
import { assertEquals } from "@std/assert";
import { type Context, Hono, type MiddlewareHandler } from "hono";
import { hc } from "hono/client";
import { createMiddleware } from "hono/factory";
import { validator } from "hono/validator";
import { idempotent, type Lease, serialize, type SerializeOptions } from "../../mod.ts";
import { test } from "../support/world.ts";

type App = { Variables: { user: { id: string } } };
const order = validator("json", (body) => body as { account: string });

test("a route's parameters and validated body give the key, and an hc client can test for 429", async ({ locker }) => {
  const app = new Hono()
    .post("/accounts/:id", serialize({ locker, key: (c) => c.req.param("id"), wait: 0 }), (c) => {
      // @ts-expect-error: a typo.
      c.var.leas;
      return c.json({ key: c.var.lease.key, id: c.req.param("id").length }, 200);
    })
    .post("/orders", order, serialize({ locker, key: (c) => c.req.valid("json").account }), (c) => {
      // @ts-expect-error: the handler's input keeps its type.
      c.req.valid("json").acount;
      return c.json({ key: c.var.lease.key, account: c.req.valid("json").account }, 201);
    })
    .post("/once", idempotent({ locker, scope: "s", required: true }), (c) => c.json(c.var.idempotency.attempt, 200));
  const client = hc<typeof app>("http://localhost", { fetch: app.request });

  const made = await client.orders.$post({ json: { account: "a" } });
  assertEquals((await made.json()).key, "a");
  // @ts-expect-error: the client's input keeps its type.
  await client.orders.$post({ json: { acount: "a" } });
  const refused = await locker.withLock("7", () => client.accounts[":id"].$post({ param: { id: "7" } }));
  // @ts-expect-error: no guard answers with this.
  refused.status === 418;
  assertEquals([refused.status === 429, (await client.once.$post()).status === 400], [true, true]);
});

test("with the app's type named, a typo in c.var is an error, and app.use gives the lease its type", async ({ locker }) => {
  // @ts-expect-error: a typo.
  serialize<App>({ locker, key: (c) => c.var.usr.id });
  // @ts-expect-error: a typo.
  idempotent<App>({ locker, scope: (c) => c.var.usr.id });
  const auth = createMiddleware<App>((c, next) => (c.set("user", { id: "u" }), next()));
  const app = new Hono<App>().use(auth).use("/a/:id/*", serialize<App>({ locker, key: (c) => c.var.user.id }))
    .get("/a/:id/key", (c) => c.text(c.var.lease.key));
  assertEquals(await (await app.request("/a/1/key")).text(), "u");
});

test("what compiled against the released types still does", async ({ locker }) => {
  const options: SerializeOptions<App> = { locker, key: (c: Context<App>) => c.req.path };
  const typed: MiddlewareHandler<{ Variables: { lease: Lease } }> = serialize({ locker, key: (c) => `${c.env?.any}` });
  const list: MiddlewareHandler[] = [serialize(options), serialize({ locker, key: (c: Context) => c.var.any ?? "k" })];
  const app = new Hono().use(...list).use((c, next) => serialize({ locker, key: "j" })(c as never, next))
    .get("/", typed, (c) => c.text(c.var.lease.key));
  assertEquals(await (await app.request("/")).text(), "undefined");
});

test("an hc client can test for the statuses that onBusy, onStoreError and onLost give", async ({ locker }) => {
  const app = new Hono().post(
    "/",
    serialize({
      locker,
      key: "k",
      wait: 0,
      onBusy: (c) => c.json({ busy: true }, 423),
      onStoreError: (c, error) => error.code === "quota" ? "run" : c.text("down", 502),
    }),
    idempotent({ locker, scope: "s", onLost: (c) => Promise.resolve(c.text("lost", 507)) }),
    (c) => c.json({ saved: true }, 200),
  );
  const client = hc<typeof app>("http://localhost", { fetch: app.request });
  const { status } = await locker.withLock("k", () => client.index.$post());
  // @ts-expect-error: nothing answers with this.
  status === 418;
  assertEquals([status === 423, status === 502, status === 507, status === 409], [true, false, false, false]);
});

test("an hc client can test for 409 only where a request can be interrupted", async ({ locker }) => {
  const app = new Hono<App>()
    .post("/plain", serialize({ locker, key: "k" }), (c) => c.json(1, 200))
    .post("/latest", serialize<App>({ locker, key: (c) => c.req.path, supersede: true }), (c) => {
      return c.json(c.var.lease.key, 200);
    })
    .post("/stop", serialize({ locker, key: () => null, interruptible: true }), (c) => c.json(1, 200));
  const client = hc<typeof app>("http://localhost", { fetch: app.request });
  // @ts-expect-error: nothing interrupts it.
  (await client.plain.$post()).status === 409;
  assertEquals([(await client.latest.$post()).status === 409, (await client.stop.$post()).status === 409], [
    false,
    false,
  ]);
});
