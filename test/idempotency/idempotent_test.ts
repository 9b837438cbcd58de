import { assert, assertEquals, assertMatch, assertThrows } from "@std/assert";
import { type Context, Hono } from "hono";
import { compress } from "hono/compress";
import { setCookie } from "hono/cookie";
import { cors } from "hono/cors";
import { requestId } from "hono/request-id";
import { timeout } from "hono/timeout";
import { idempotent } from "../../mod.ts";
import { times } from "../support/wait.ts";
import { test } from "../support/world.ts";
import { guarded, post, type Sent, summary } from "../http/support.ts";

const counting = (status: 200 | 201 = 200) => {
  let runs = 0;
  return (c: Context) => c.text(`run ${++runs}`, status);
};
const inTurn = (app: Pick<Hono, "fetch">, ...requests: Request[]) =>
  Array.fromAsync(requests, (r) => summary(app.fetch(r)));

test("a first request costs 2 requests to the store, and a replay 1", async (world) => {
  await guarded(world.locker, { scope: "loads the scripts" }).post("/", counting()).fetch(post());
  const app = guarded(world.locker).post("/", counting(201));
  for (const [expected, requests] of [["201 run 1", 2], ["201* run 1", 1], ["201* run 1", 1]] as const) {
    assertEquals(
      (await world.cost(async () => assertEquals(await summary(app.fetch(post())), expected))).requests,
      requests,
    );
  }
});

test("one user's response is never replayed to another, and a missing scope is an error", async ({ locker, proxy }) => {
  const app = guarded(locker, { scope: (c) => c.req.header("user") }).post("/", counting());
  const as = (user?: string, key = "secret") =>
    post("/", { key, headers: user === undefined ? {} : { user }, body: "card" });
  assertEquals(await inTurn(app, as("ann"), as("bo"), as("ann"), as("a", "b:c"), as("a:b", "c"), as(), as("")), [
    "200 run 1",
    "200 run 2",
    "200* run 1",
    "200 run 3",
    "200 run 4",
    "500 TypeError",
    "500 RangeError",
  ]);
  const keys = await proxy.command("KEYS", "*") as string[];
  assert(!/secret|ann|card/.test([...keys, ...await proxy.command("MGET", ...keys) as string[]].join()));
  assertThrows(() => idempotent({ locker, scope: "" }), RangeError, "scope");
  assertThrows(() => idempotent({ locker } as never), TypeError, "scope");
});

test("a key is 1 to 255 characters, quoted or bare, and may be required", async ({ locker, proxy }) => {
  const app = guarded(locker).all("/", counting());
  const keys = [
    'a"b',
    '"a\\"b"',
    "x".repeat(255),
    `"${"x".repeat(255)}"`,
    "x".repeat(256),
    "",
    '""',
    '"open',
    null,
    null,
  ];
  assertEquals(await inTurn(app, ...keys.map((key) => post("/", { key }))), [
    ...["200 run 1", "200* run 1", "200 run 2", "200* run 2", "400", "400", "400", "400", "200 run 3", "200 run 4"],
  ]);
  const before = proxy.traffic.requests;
  const strict = guarded(locker, { required: true }).all("/", counting());
  const safe = ["GET", "OPTIONS", "HEAD"].map((method) => post("/", { method, key: null }));
  assertEquals(await inTurn(strict, post("/", { key: null }), ...safe), ["400", "200 run 1", "200 run 2", "200 "]);
  assertEquals(proxy.traffic.requests, before);
});

test("the same key on another method, path, query or body gets 422", async ({ locker }) => {
  const app = guarded(locker).all("/*", async (c) => c.text(await c.req.text()));
  const others = [
    post("/", { body: "a", method: "PUT" }),
    post("/x", { body: "a" }),
    post("/?x", { body: "a" }),
    post(),
  ];
  assertEquals(await inTurn(app, post("/", { body: "a" }), ...others, post("/", { body: "a" })), [
    ...["200 a", "422", "422", "422", "422", "200* a"],
  ]);
});

test("a key function has no fingerprint unless it is given one", async ({ locker }) => {
  const key = async (c: Context) => (await c.req.json<Record<string, string>>()).id;
  const event = (id: unknown, sent: number) => post("/", { key: null, body: JSON.stringify({ id, sent }) });
  const handler = async (c: Context) => c.json((await c.req.json<Record<string, string>>()).sent);
  const plain = guarded(locker, { key }).post("/", handler);
  assertEquals(await inTurn(plain, event(7, 1), event("7", 2), event(null, 3), event({}, 4)), [
    ...["200 1", "200* 1", "200 3", "500 TypeError"],
  ]);
  const checked = guarded(locker, { key, fingerprint: (c) => c.req.json() }).post("/", handler);
  assertEquals(await inTurn(checked, event("a", 1), event("a", 2), event("a", 1)), ["200 1", "422", "200* 1"]);
  const loose = guarded(locker, { fingerprint: false }).post("/", counting());
  assertEquals(await inTurn(loose, post("/", { body: "a" }), post("/", { body: "b" })), ["200 run 1", "200* run 1"]);
});

test("a form counts by its parts, whether or not earlier middleware has parsed it", async ({ locker }) => {
  const form = (content: string) => {
    const body = new FormData();
    body.set("note", "hello");
    body.set("file", new File([content], "a.bin"));
    return body;
  };
  const readers = [
    () => {},
    (c: Context) => c.req.formData(),
    (c: Context) => c.req.parseBody(),
    (c: Context) => c.req.arrayBuffer(),
  ];
  for (const [i, read] of readers.entries()) {
    const app = new Hono().use(async (c, next) => (await read(c), next()), idempotent({ locker, scope: `${i}` }))
      .post("/", async (c) => c.text(`${(await c.req.formData()).get("note")}`));
    const sent: Sent[] = [
      ...["a", "a", "b"].map((content) => ({ body: form(content) })),
      ...["a", "a", "b"].map((note) => ({ key: "plain", body: new URLSearchParams({ note }) })),
    ];
    assertEquals(await inTurn(app, ...sent.map((init) => post("/", init))), [
      ...["200 hello", "200* hello", "422", "200 a", "200* a", "422"],
    ], `reader ${i}`);
  }
});

test("a replay has the status, bytes and Location, no cookie, and its own CORS and request id", async ({ locker }) => {
  const bytes = Uint8Array.from(times(70_000, (i) => i * 7));
  const app = new Hono().use(cors({ origin: (origin) => origin }), requestId(), (c, next) => {
    c.header("Cache-Control", "no-store");
    c.header("Link", `<${c.var.requestId}>`);
    return next();
  }, idempotent({ locker, scope: "s" })).post("/", (c) => {
    setCookie(c, "session", "first");
    c.header("Link", "<order>", { append: true });
    c.header("Cache-Control", "private");
    return c.body(bytes, 201, {
      "Location": "/orders/1",
      "Connection": "x-hop",
      "X-Hop": "1",
      "Content-Type": "image/png",
    });
  }).post("/empty", (c) => c.body(null, 204)).post("/moved", () => Response.redirect("https://example.com/", 303));

  const send = (n: string) =>
    app.fetch(post("/", { headers: { "Origin": `https://${n}.example`, "X-Request-Id": n } }));
  const [first, replay] = await Array.fromAsync(["a", "b"], send);
  assertEquals([await first.bytes(), await replay.bytes(), replay.status], [bytes, bytes, 201]);
  assertMatch(first.headers.get("set-cookie")!, /session=first/);
  assertEquals(Object.fromEntries(replay.headers), {
    "access-control-allow-origin": "https://b.example",
    "cache-control": "private",
    "content-type": "image/png",
    "idempotent-replayed": "true",
    "link": "<b>, <order>",
    "location": "/orders/1",
    "vary": "Origin",
    "x-request-id": "b",
  });
  const twice = ["/empty", "/empty", "/moved", "/moved"].map((path) => post(path, { key: path }));
  assertEquals(await inTurn(app, ...twice), ["204 ", "204* ", "303 ", "303* "]);
});

test("a response that is not final frees the key for a corrected retry", async ({ locker }) => {
  const handler = async (c: Context) => {
    const body = await c.req.text();
    return body === "throws"
      ? JSON.parse("")
      : c.text(`attempt ${c.var.idempotency.attempt}`, body === "good" ? 200 : 400);
  };
  const bodies = () => ["bad", "throws", "good", "good", "bad"].map((body) => post("/", { body }));
  assertEquals(await inTurn(guarded(locker).post("/", handler), ...bodies()), [
    ...["400 attempt 1", "500 SyntaxError", "200 attempt 3", "200* attempt 3", "422"],
  ]);
  const keepsAll = guarded(locker, { scope: "all", store: () => true }).post("/", handler);
  assertEquals(await inTurn(keepsAll, bodies()[0], bodies()[0]), ["400 attempt 1", "400* attempt 1"]);
});

test("a request body over 10 MiB gets 413 and is not read to its end, unless nothing fingerprints it", async ({ locker }) => {
  let chunks = 0;
  const endless = new ReadableStream({ pull: (body) => void (chunks++, body.enqueue(new Uint8Array(2 ** 20))) });
  const sized = (extra: number): Sent => ({ key: `${extra}`, body: new Uint8Array(10 * 2 ** 20 + extra) });
  const length = async (c: Context) => c.json((await c.req.arrayBuffer()).byteLength);
  const app = guarded(locker).post("/", length);
  assertEquals(await inTurn(app, post("/", { body: endless }), post("/", sized(1)), post("/", sized(0))), [
    "413",
    "413",
    "200 10485760",
  ]);
  assert(chunks < 20, `${chunks}`);
  assertEquals(await inTurn(guarded(locker, { fingerprint: false }).post("/", length), post("/", sized(1))), [
    "200 10485761",
  ]);
});

test("with the store down it answers 503 and does not run, unless onStoreError says so", async ({ locker, proxy }) => {
  proxy.inject("quota");
  assertEquals(await inTurn(guarded(locker).post("/", counting()), post()), ["503"]);
  const lenient = guarded(locker, { onStoreError: () => "run" }).post("/", (c) => c.text(`${c.var.idempotency}`));
  assertEquals(await inTurn(lenient, post()), ["200 undefined"]);
});

test("a replay is compressed only for a client that accepts it, on whichever side compress stands", async ({ locker }) => {
  const text = "text ".repeat(1_000);
  for (const side of ["before", "after"]) {
    const chain = [compress(), idempotent({ locker, scope: side })];
    let runs = 0;
    const app = new Hono().use(...(side === "before" ? chain : chain.reverse()) as never[]).post(
      "/",
      (c) => c.text(++runs + text),
    );
    for (const encoding of ["gzip", "gzip", "identity", "gzip;q=0, br"]) {
      const response = await app.fetch(post("/", { headers: { "Accept-Encoding": encoding } }));
      const isCompressed = response.headers.get("content-encoding") === "gzip";
      const body = isCompressed ? response.body!.pipeThrough(new DecompressionStream("gzip")) : response.body;
      assertEquals([await new Response(body).text(), isCompressed], [`1${text}`, encoding === "gzip"], side);
    }
  }
});

test("a handler that ends after timeout() has answered runs once, and is replayed", async ({ locker }) => {
  const [started, finish] = [Promise.withResolvers<void>(), Promise.withResolvers<void>()];
  const hurry = (c: Context, next: () => Promise<void>) => {
    const rest = next();
    if (c.req.header("Patient")) return rest;
    return started.promise.then(() => timeout(1)(c, () => rest));
  };
  const handler = counting(201);
  const app = new Hono().post("/", hurry, idempotent({ locker, scope: "s", wait: 10_000 }), (c) => {
    started.resolve();
    return finish.promise.then(() => handler(c));
  });
  assertEquals(await inTurn(app, post()), ["504 Gateway Timeout"]);
  finish.resolve();
  assertEquals(await inTurn(app, post("/", { headers: { Patient: "1" } })), ["201* run 1"]);
});
