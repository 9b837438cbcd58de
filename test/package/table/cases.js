// Ordinary handlers, and the requests that are sent to them. A case is `{ name, handler }`, and may have:
//   send            the request: `{ method, query, headers, body }`. Default: a POST with no body
//   before, after   give middleware for that side of the guards
//   retry           what a duplicate gets if not a replay: "runs" for a response that is not final, or 410
//   streams         the server may frame the body in either way
//   untyped         it has no Content-Type, so the server may choose one for the replay
//   only, except    a runtime, where the bare handler does not work on all
import { basicAuth } from "hono/basic-auth";
import { bodyLimit } from "hono/body-limit";
import { every } from "hono/combine";
import { compress } from "hono/compress";
import { setCookie } from "hono/cookie";
import { cors } from "hono/cors";
import { csrf } from "hono/csrf";
import { etag } from "hono/etag";
import { HTTPException } from "hono/http-exception";
import { methodOverride } from "hono/method-override";
import { poweredBy } from "hono/powered-by";
import { prettyJSON } from "hono/pretty-json";
import { requestId } from "hono/request-id";
import { secureHeaders } from "hono/secure-headers";
import { stream, streamSSE, streamText } from "hono/streaming";
import { timeout } from "hono/timeout";
import { validator } from "hono/validator";

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const encode = (text) => new TextEncoder().encode(text);
const WORDS = ["one ", "two ", "three"];
const BYTES = Uint8Array.from({ length: 70_000 }, (_, i) => i * 7);
/** A server may reset a connection whose large body it has not read. */
const FEW_BYTES = BYTES.slice(0, 1_000);
const LONG = "text ".repeat(1_000);

function words(gap = 20) {
  const left = [...WORDS];
  return new ReadableStream({
    pull: (body) => sleep(gap).then(() => left.length ? body.enqueue(encode(left.shift())) : body.close()),
  });
}
const write = async (body) => {
  for (const word of WORDS) await body.write(word).then(() => sleep(20));
};
const typed = (type) => ({ headers: { "Content-Type": type } });
const fail = (error) => () => {
  throw error;
};
const gzipped = (text) =>
  new Response(new Blob([text]).stream().pipeThrough(new CompressionStream("gzip"))).arrayBuffer();
const encoded = (encoding, bytes) =>
  new Response(bytes, { headers: { "Content-Encoding": encoding, "Content-Type": "text/html" }, encodeBody: "manual" });
const COMPRESSED = { headers: { "Accept-Encoding": "gzip, br" } };

/** Handlers that need nothing of Hono, and so run under both forms of the guards. */
const PLAIN = {
  "text": [() => new Response("hello é")],
  "empty text": [() => new Response("")],
  "no body": [() => new Response(null, { status: 201, statusText: "Made", headers: { Location: "/1" } })],
  "json": [() => Response.json({ ok: true }, { status: 201 })],
  "bytes": [() => new Response(BYTES)],
  "blob": [() => new Response(new Blob([BYTES], { type: "image/png" })), { streams: true }],
  "form": [() => new Response(new URLSearchParams({ a: "1" })), { streams: true }],
  "long text": [() => new Response("x".repeat(300_000), typed("text/plain"))],
  "over maxBody": [() => new Response("x".repeat(1_100_000), typed("text/plain")), { retry: 410 }],
  "204": [() => new Response(null, { status: 204 })],
  "304": [() => new Response(null, { status: 304, headers: { ETag: '"a"' } })],
  "redirect": [() => Response.redirect("https://example.com/", 303)],
  "cookies": [() => new Response("ok", { headers: [["Set-Cookie", "a=1"], ["Set-Cookie", "b=2"]] })],
  "refusal": [() => new Response("no", { status: 402 }), { retry: "runs" }],
  "outage": [() => sleep(20).then(() => new Response("later", { status: 503 })), { retry: "runs" }],
  "late": [() => sleep(300).then(() => Response.json("late"))],
  "error": [fail(new Error("bug")), { retry: "runs" }],
  "gzip by hand": [async () => encoded("gzip", await gzipped(LONG)), { send: COMPRESSED, streams: true }],
  "brotli by hand": [() => encoded("br", new Uint8Array([11, 2, 128, ...encode("hello"), 3])), { send: COMPRESSED }],
  "text stream": [() => new Response(words(), typed("text/plain; charset=utf-8")), { streams: true }],
  "NDJSON stream": [() => new Response(words(), typed("application/x-ndjson")), { streams: true }],
  "event stream": [() => new Response(words(), typed("text/event-stream")), { streams: true }],
  "short stream": [() => new Response(words(), typed("image/png")), { streams: true }],
  "slow stream": [() => new Response(words(100), typed("image/png")), { streams: true }],
  "refused stream": [() => new Response(words(), { status: 400, ...typed("text/plain") }), {
    streams: true,
    retry: "runs",
  }],
};

const RESPONSES = {
  ...PLAIN,
  "c.text": [(c) => c.text("hello")],
  "c.json": [(c) => c.json({ id: c.req.param("name") }, 201, { "X-Order": "1" })],
  "c.html": [(c) => c.html("<p>hello</p>")],
  "c.body of bytes": [(c) => c.body(BYTES)],
  "c.body, empty 204": [(c) => (c.header("X-Order", "1"), c.body("", 204)), { only: "Node", untyped: true }],
  "c.body, null 204": [(c) => c.body(null, 204)],
  "c.redirect": [(c) => (setCookie(c, "session", "1"), c.redirect("/orders/1", 303))],
  "c.status": [(c) => (c.status(202), c.header("X-Order", "1"), c.text("accepted"))],
  "c.notFound": [(c) => c.notFound(), { retry: "runs" }],
  "HTTPException": [fail(new HTTPException(403, { message: "no" })), { retry: "runs" }],
  "late HTTPException": [() => sleep(20).then(fail(new HTTPException(422))), { retry: "runs" }],
  "thrown redirect": [() => fail(new HTTPException(303, { res: new Response(null, { status: 303 }) }))()],
  "stream": [(c) => stream(c, write), { streams: true, untyped: true }],
  "streamText": [(c) => streamText(c, write), { streams: true }],
  "streamSSE": [(c) => streamSSE(c, (events) => events.writeSSE({ data: "a" })), { streams: true }],
};

const PARTS = [
  '--b\r\nContent-Disposition: form-data; name="note"\r\n\r\nhello',
  '--b\r\nContent-Disposition: form-data; name="file"; filename="a.txt"\r\nContent-Type: text/plain\r\n\r\nfile',
  "--b--\r\n",
];

/** Each with the method that parses it. */
const BODIES = {
  none: [{}, "text"],
  json: [{ ...typed("application/json"), body: '{ "b": 1.0, "a": [9007199254740993] }' }, "json"],
  form: [{ ...typed("application/x-www-form-urlencoded"), body: "note=hello&note=%C3%A9" }, "formData"],
  multipart: [{ ...typed("multipart/form-data; boundary=b"), body: PARTS.join("\r\n") }, "formData"],
  bytes: [{ ...typed("application/octet-stream"), body: FEW_BYTES }, "blob"],
  text: [{ ...typed("text/plain"), body: "\uFEFFé" }, "text"],
  chunked: [{ headers: { "Transfer-Encoding": "chunked" }, body: FEW_BYTES }, "arrayBuffer"],
};

/** What was read, as something that JSON can carry. */
async function describe(value) {
  if (value instanceof FormData) {
    return Promise.all([...value].map(async ([name, part]) => [name, await describe(part)]));
  }
  if (value instanceof Blob) return describe(await value.arrayBuffer());
  if (!(value instanceof ArrayBuffer)) return value;
  return [value.byteLength, new Uint8Array(value).reduce((sum, byte) => (sum * 31 + byte) % 1e9, 0)];
}

const READERS = {
  "unread": () => null,
  "parsed": (c, parse) => c.req[parse](),
  "as bytes": (c) => c.req.arrayBuffer(),
  "from the raw request": (c, parse) => c.req.raw[parse](),
  "as a stream": (c) => new Response(c.req.raw.body).arrayBuffer(),
};

const reading = (read) => async (c, next) => (await read(c), next());
const valid = (target) => (c) => c.json(Object.keys(c.req.valid(target)));
const echo = (parse) => async (c) => c.json(await describe(await c.req[parse]()));
const long = (c) => c.json({ text: LONG });
const [JSON_BODY, FORM, MULTIPART] = ["json", "form", "multipart"].map((name) => BODIES[name][0]);

/** `[middleware, handler, request]`. Each stands before the guards, and after them. */
const NEIGHBOURS = {
  "basicAuth": [basicAuth({ username: "a", password: "b" }), long, { headers: { Authorization: "Basic YTpi" } }],
  "bodyLimit": [bodyLimit({ maxSize: 1e6 }), echo("arrayBuffer"), BODIES.chunked[0]],
  "compress": [compress(), long, { headers: { "Accept-Encoding": "gzip" } }, { except: "workerd" }],
  "cors": [cors({ origin: (origin) => origin }), long, { headers: { Origin: "https://a.example" } }],
  "csrf": [csrf({ origin: "https://a.example" }), long, { headers: { Origin: "https://a.example" } }],
  "etag": [etag(), long],
  "every": [every(poweredBy(), cors()), long],
  "prettyJSON": [prettyJSON(), long, { query: "?pretty" }],
  "requestId": [requestId(), long, { headers: { "X-Request-Id": "1" } }],
  "secureHeaders": [secureHeaders(), long],
  "timeout": [timeout(60_000), long],
  "a JSON validator": [validator("json", (value) => value), valid("json"), JSON_BODY],
  "a form validator": [validator("form", (value) => value), valid("form"), FORM],
  "a multipart validator": [validator("form", (value) => value), valid("form"), MULTIPART],
  "a query validator": [validator("query", (value) => value), valid("query"), { query: "?a=1" }],
  "a validator, and an error": [validator("query", (value) => value), fail(new Error("bug")), {}, { retry: "runs" }],
  "a reader of JSON": [reading((c) => c.req.json()), echo("json"), JSON_BODY],
  "a reader of text": [reading((c) => c.req.text()), echo("text"), FORM],
  "a reader of blobs": [reading((c) => c.req.blob()), echo("blob"), BODIES.bytes[0]],
  "parseBody": [reading((c) => c.req.parseBody()), echo("formData"), MULTIPART],
};

const OVERRIDES = {
  query: [{ query: "_method" }, { query: "?_method=DELETE" }],
  header: [{ header: "X-Method" }, { headers: { "X-Method": "DELETE" } }],
  form: [{}, { ...FORM, body: "_method=DELETE&note=a" }],
};

export const HONO_CASES = [
  ...Object.entries(RESPONSES).map(([name, [handler, rest]]) => ({ name, handler, ...rest })),
  ...Object.entries(BODIES).flatMap(([kind, [send, parse]]) =>
    Object.entries(READERS).map(([how, read]) => ({
      name: `a body of ${kind}, ${how}`,
      send,
      handler: async (c) => c.json(await describe(await read(c, parse))),
    }))
  ),
  ...Object.entries(NEIGHBOURS).flatMap(([name, [middleware, handler, send, rest]]) =>
    ["before", "after"].map((side) => ({ name: `${name} ${side}`, [side]: () => middleware, handler, send, ...rest }))
  ),
  ...Object.entries(OVERRIDES).flatMap(([name, [options, send]]) =>
    ["before", "after"].map((side) => ({
      name: `methodOverride by ${name} ${side}`,
      [side]: (app) => methodOverride({ app, ...options }),
      handler: (c) => c.text(c.req.method),
      send,
    }))
  ),
  {
    name: "a large body",
    send: { body: new Uint8Array(3e6) },
    handler: async (c) => c.json(await describe(await c.req.arrayBuffer())),
  },
  ...["GET", "HEAD"].map((method) => ({
    name: method,
    send: { method },
    handler: (c) => c.text("read"),
    retry: "runs",
  })),
];

export const FETCH_CASES = [
  ...Object.entries(PLAIN).map(([name, [handler, rest]]) => ({ name, handler, ...rest })),
  ...Object.entries(BODIES).map(([kind, [send, parse]]) => ({
    name: `a body of ${kind}`,
    send,
    handler: async ({ request }) => Response.json(await describe(await request[parse]())),
  })),
  {
    name: "a thrown Response",
    handler: () => fail(new Response("made", { status: 201, ...typed("text/html") }))(),
  },
  { name: "a thrown refusal", handler: () => fail(new Response("no", { status: 403 }))(), retry: "runs" },
  { name: "a thrown redirect", handler: fail({ status: 303, location: "/1" }) },
  { name: "plain data", handler: () => ({ made: true }), retry: 410 },
  { name: "nothing", handler: () => {}, retry: 410 },
];
