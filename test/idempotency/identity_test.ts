import { assertEquals } from "@std/assert";
import type { Context } from "hono";
import { guarded, post, summary } from "../http/support.ts";
import { test } from "../support/world.ts";

const ok = (c: Context) => c.text("ok");
const json = (key: string, body: string, type = "application/json") =>
  post("/", { key, body, headers: { "Content-Type": type } });

test("JSON counts by its content, and no two different values match", async ({ locker }) => {
  const app = guarded(locker).post("/", ok);
  const deep = "[".repeat(50_000) + "]".repeat(50_000);
  const same = [
    ['{"a":1,"b":{"c":[1,2],"d":null}}', ' {\n "b" : { "d": null, "c": [ 1, 2 ] }, "a": 1 }'],
    ['{"é":"a\\"b: 1"}', '{"\\u00e9": "\\u0061\\"b: 1"}'],
    ['{"__proto__":1,"2":1,"1":1}', '{"1":1,"2":1,"__proto__":1}'],
    ["{not json", "{not json"],
    [deep, deep],
  ];
  const different = [
    ["[1,2]", "[2,1]"],
    ["[9007199254740992]", "[9007199254740993]"],
    ["[0.1]", "[0.10000000000000000001]"],
    ["[1e999]", "[null]"],
    ["[0]", "[-0]"],
    ["[1]", '["1"]'],
    ["[1]", '["number 1"]'],
    ['["a b"]', '["a  b"]'],
    ['["\\ud800"]', '["\\ud801"]'],
    ['{"a":1,"a":2}', '{"a":2}'],
    ['{"__proto__":{"a":1}}', '{"__proto__":{"a":2}}'],
    ["{}", "[]"],
    ["[01]", "[ 01]"],
  ];
  for (const [i, pair] of [...same, ...different].entries()) {
    const replies = await Array.fromAsync(pair, (body) => summary(app.fetch(json(`${i}`, body))));
    assertEquals(replies, ["200 ok", i < same.length ? "200* ok" : "422"], `pair ${i}`);
  }
  for (const [type, expected] of [["application/merge-patch+json; charset=utf-8", "200* ok"], ["text/plain", "422"]]) {
    await app.fetch(json(type, "[1]", type));
    assertEquals(await summary(app.fetch(json(type, "[ 1 ]", type))), expected);
  }
  const own = guarded(locker, { fingerprint: (c) => c.req.json() }).post("/", ok);
  assertEquals(await Array.fromAsync(same[0], (body) => summary(own.fetch(json("own", body)))), ["200 ok", "200* ok"]);
});

test("a key may have parameters, and one from a function may have the usual fingerprint", async ({ locker }) => {
  const app = guarded(locker).post("/", ok);
  const keys = ['"k";v=1', "k", '"k"; a;b="x;\\"y";c=?0', "k;v=1", '"k";', '"k" x', '"k", "j"'];
  assertEquals(await Array.fromAsync(keys, (key) => summary(app.fetch(post("/", { key })))), [
    ...["200 ok", "200* ok", "200* ok", "200 ok", "400", "400", "400"],
  ]);
  const named = guarded(locker, { key: (c) => c.req.header("X-Id"), fingerprint: true }).post("/", ok);
  const send = (body: string) => summary(named.fetch(post("/", { key: null, headers: { "X-Id": "1" }, body })));
  assertEquals(await Array.fromAsync(["a", "a", "b"], send), ["200 ok", "200* ok", "422"]);
});

test("a large upload gets 413 only if its fingerprint reads it", async ({ locker }) => {
  const send = (fingerprint: (c: Context) => unknown) => {
    const app = guarded(locker, { fingerprint }).post("/", async (c) => c.json((await c.req.arrayBuffer()).byteLength));
    return summary(app.fetch(post("/", { body: new Uint8Array(12e6), headers: { Digest: "a" } })));
  };
  assertEquals(await send((c) => c.req.text()), "413");
  assertEquals(await send((c) => c.req.raw.text().catch(() => "")), "413");
  assertEquals(await send((c) => c.req.header("Digest")), "200 12000000");
});

test("store may read the response, and if it throws, a handler that succeeded does not run again", async ({ locker }) => {
  const app = guarded(locker, { fingerprint: false, store: async (response) => (await response.json()).ok })
    .post("/", async (c) => c.body(await c.req.text()));
  const send = (key: string, body: string) => summary(app.fetch(post("/", { key, body })));
  assertEquals(await Array.fromAsync(['{"ok":false}', '{"ok":true}', "{}"], (body) => send("a", body)), [
    ...['200 {"ok":false}', '200 {"ok":true}', '200* {"ok":true}'],
  ]);
  assertEquals([await send("b", "text"), await send("b", "{}")], ["500 SyntaxError", "410"]);
  assertEquals(await Array.fromAsync(locker.list()), []);
});
