import { assert, assertEquals, assertMatch, assertRejects, assertThrows } from "@std/assert";
import { type RestProxy, startProxy } from "edge-lock/testing";
import { Locker } from "../../mod.ts";
import { Child } from "../support/process.ts";
import { clientOf, hasRedisServer, test } from "../support/world.ts";

async function call(proxy: RestProxy, path: string, body?: unknown, headers = {}): Promise<[number, unknown]> {
  const response = await fetch(proxy.url + path, {
    method: body === undefined ? "GET" : "POST",
    headers: { authorization: `Bearer ${proxy.token}`, ...headers },
    body: typeof body === "string" ? body : JSON.stringify(body),
  });
  return [response.status, await response.json()];
}

test("the proxy speaks the single, path, pipeline and transaction forms", async ({ proxy }) => {
  assertEquals(proxy.backend, hasRedisServer ? "redis-server" : "embedded");
  assertMatch(proxy.url, /^http:\/\/127\.0\.0\.1:/);
  assertEquals(await call(proxy, "/", ["SET", "a", 1]), [200, { result: "OK" }]);
  assertEquals(await call(proxy, "/set/b%2Fc?EX=100", "the body"), [200, { result: "OK" }]);
  assertEquals(await call(proxy, "/get/b%2Fc"), [200, { result: "the body" }]);
  assertEquals(await call(proxy, "/pipeline", [["hset", "h", "f", "v"], ["hgetall", "h"], ["get", "none"]]), [200, [
    { result: 1 },
    { result: ["f", "v"] },
    { result: null },
  ]]);
  assertEquals(await call(proxy, "/multi-exec", [["incr", "a"], ["get", "a"]]), [200, [{ result: 2 }, {
    result: "2",
  }]]);
});

test("base64 applies to every string but OK", async ({ proxy }) => {
  const commands = [["set", "a", "é"], ["mget", "a", "b"], ["strlen", "a"]];
  assertEquals(await call(proxy, "/pipeline", commands, { "upstash-encoding": "base64" }), [200, [
    { result: "OK" },
    { result: ["w6k=", null] },
    { result: 2 },
  ]]);
});

test("bad requests get Upstash's statuses and error shape", async ({ proxy }) => {
  const refusals: [number, string, unknown, object?][] = [
    [401, "/", ["ping"], { authorization: "Bearer wrong" }],
    [400, "/", "not json"],
    [400, "/", []],
    [400, "/", ["nonsense"]],
    [400, "/", ["blpop", "a", 0]],
    [400, "/get/%zz", undefined],
    [400, "/multi-exec", [["set", "a", "1"], ["get"]]],
    [413, "/", ["set", "a", "x".repeat(10 * 1024 * 1024)]],
  ];
  for (const [expected, path, body, headers] of refusals) {
    const [status, reply] = await call(proxy, path, body, headers);
    assertEquals([status, Object.keys(reply as object)], [expected, ["error"]]);
  }
  const [status, replies] = await call(proxy, "/pipeline", [["nonsense"], ["get", "a"]]);
  assertEquals([status, (replies as object[]).map(Object.keys)], [200, [["error"], ["result"]]]);
  assertEquals(await proxy.command("GET", "a"), null);
  assertThrows(() => proxy.inject("typo" as "hang"), TypeError, "fault must be");
});

test("a subscription is an event stream", async ({ proxy }) => {
  const response = await fetch(`${proxy.url}/subscribe/news?_token=${proxy.token}`, { method: "POST" });
  const reader = response.body!.pipeThrough(new TextDecoderStream()).getReader();
  assertEquals((await reader.read()).value, "data: subscribe,news,1\n\n");
  await proxy.command("PUBLISH", "news", "a,b");
  assertEquals((await reader.read()).value, "data: message,news,a,b\n\n");
  await reader.cancel();
});

test("a script flagged allow-key-locking may touch only the keys that it declares", async ({ redis }) => {
  const script = "#!lua flags=allow-key-locking\nreturn redis.call('MGET', KEYS[1], ARGV[1])";
  assertEquals(await redis.eval(script, ["a", "b"], ["b"]), [null, null]);
  await assertRejects(() => redis.eval(script, ["a"], ["b"]), Error, "undeclared key");
  const hash = await redis.scriptLoad(script);
  assertEquals(await redis.evalsha(hash, ["a"], ["a"]), [null, null]);
  await assertRejects(() => redis.evalsha(hash, ["a"], ["b"]), Error, "undeclared key");
  assertEquals(await redis.eval("return redis.call('EXISTS', 'b')", [], []), 0);
});

Deno.test("the embedded server carries a contended lock", async () => {
  await using proxy = await startProxy({ redis: "embedded" });
  const locker = new Locker({ redis: clientOf(proxy) });
  const fences = await Promise.all([1, 2, 3].map(() => locker.withLock("k", (lease) => lease.fence)));
  assertEquals(proxy.backend, "embedded");
  assert(fences[0] < fences[1] && fences[1] < fences[2]);
});

Deno.test("the proxy command prints two variables that work, and stops on SIGTERM", async () => {
  await using child = new Child("src/proxy/main.ts");
  const [, url, token] = await child.says(/UPSTASH_REDIS_REST_URL=(\S+)\nUPSTASH_REDIS_REST_TOKEN=(\S+)/);
  assertEquals(await clientOf({ url, token }).ping(), "PONG");
  child.kill("SIGTERM");
  assertEquals(await child.code, 0);
});
