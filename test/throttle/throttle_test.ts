import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { LockBusyError, Locker, throttle, type ThrottleOptions } from "../../mod.ts";
import { pathOf } from "../support/process.ts";
import { times } from "../support/wait.ts";
import { bundle, runScript } from "../support/workerd.ts";
import { clientOf, test } from "../support/world.ts";
import { mostIn } from "./support.ts";

const TOKENS = { limit: 100, per: 60_000, unit: "tokens" };

test("work runs once under its lease, and gives its result or its error, however the client is set", async (world) => {
  const configs = [{}, {
    automaticDeserialization: false,
    responseEncoding: false,
    enableAutoPipelining: false,
  }] as const;
  for (const [i, config] of configs.entries()) {
    const limited = throttle(world.lockerWith({}, config), { name: `é:${i}`, rate: TOKENS, concurrency: 1 });
    const key = '{"a", #\n';
    const failure = new Error("the work failed");
    const held = await limited(key, async ({ lease, settle }) => {
      await settle({ tokens: 7 });
      return lease.remaining > 0;
    }, { cost: { tokens: 90 } });
    const thrown = await limited(key, () => Promise.reject(failure), { cost: { tokens: 90 } }).catch((error) => error);
    assertEquals([held, thrown], [true, failure]);
    await limited.pause(key, "30");
    const { paused, rate } = await limited.inspect(key);
    assertEquals([Math.ceil(paused / 10_000), rate], [3, [{ limit: 100, used: 97 }]]);
    await assertRejects(() => limited(key, () => {}, { cost: { tokens: 1 } }), LockBusyError);
  }
});

test("a call costs 1 request and 4 commands, or 2 and 8 if it waits, in a record of bounded size", async (world) => {
  const { locker, proxy } = world;
  const rated = (limit: number, per: number) =>
    throttle(locker, { name: `${limit}`, rate: [{ limit, per }, { limit: 1e6, per: 864e5 }], wait: Infinity });
  const costOf = async (work: () => Promise<unknown>) => {
    const { requests, billed } = await world.cost(work);
    return [requests, billed];
  };
  await rated(5, 1)("warm", () => {});
  assertEquals(await costOf(() => rated(1e6, 500)("k", () => {})), [1, 4]);
  assertEquals(
    await costOf(async () => {
      await rated(1, 1_000)("k", () => {});
      await rated(1, 1_000)("k", () => {});
    }),
    [1 + 2, 4 + 8],
  );

  const abort = new AbortController();
  const calls = Promise.allSettled(times(300, () => rated(5, 60_000)("k", () => {}, { signal: abort.signal })));
  const last = () => assertRejects(() => rated(5, 60_000)("k", () => {}, { wait: 0 }), LockBusyError);
  assert((await last()).retryAfter > 59 * 60_000);
  assert(await proxy.command("STRLEN", "edge-lock#throttle1:5:k") as number < 5_000);
  abort.abort();
  await calls;
}, { needsRedisServer: true });

test("bad options and costs are refused by name, before any request", async ({ locker, proxy }) => {
  const bad: [object, ErrorConstructor, string][] = [
    [{ name: "" }, RangeError, "name"],
    [{ rate: undefined }, TypeError, "rate"],
    [{ rate: [] }, RangeError, "rate"],
    [{ rate: { limit: 0, per: 1 } }, RangeError, "limit"],
    [{ rate: { limit: 1, per: NaN } }, RangeError, "per"],
    [{ rate: { limit: 1, per: 1, key: "k" } }, TypeError, "key"],
    [{ concurrency: 1.5 }, RangeError, "concurrency"],
    [{ limit: 5 }, TypeError, "limit"],
  ];
  for (const [options, type, name] of bad) {
    assertThrows(() => throttle(locker, { name: "api", rate: TOKENS, ...options } as ThrottleOptions), type, name);
  }
  const limited = throttle(locker, { name: "api", rate: (key) => key === "k" ? TOKENS : undefined! });
  const costs: [unknown, ErrorConstructor][] = [
    [{ tokens: 101 }, RangeError],
    [{ tokens: -1 }, RangeError],
    [{ tokens: NaN }, RangeError],
    [{ tokens: "1" }, TypeError],
    [{ tokens: 1, tokenz: 1 }, TypeError],
    [undefined, TypeError],
    [5, TypeError],
  ];
  for (const [cost, type] of costs) await assertRejects(() => limited("k", () => {}, { cost } as never), type, "cost");
  await assertRejects(() => limited("other", () => {}), TypeError, "rate");
  await assertRejects(() => limited("", () => {}), RangeError, "key");
  await assertRejects(() => limited("k", undefined!), TypeError, "work");
  await assertRejects(() => limited.pause("k", "soon"), TypeError, "pause");
  const signal = AbortSignal.abort(new Error("gone"));
  await assertRejects(() => limited("k", () => {}, { cost: { tokens: 1 }, signal }), Error, "gone");
  const quorum = new Locker({ redis: [clientOf(proxy), clientOf(proxy, { token: "another" })] });
  assertThrows(() => throttle(quorum, { name: "api", rate: TOKENS }), RangeError, "several databases");
  assertEquals(proxy.traffic.requests, 0);
  await assertRejects(() => limited("k", ({ settle }) => settle({}), { cost: { tokens: 1 } }), TypeError, "tokens");
});

test("the manual's recipe waits out a 429, asks again, and settles what the model used", async ({ proxy }) => {
  const asked: number[] = [];
  await using api = Deno.serve(
    { hostname: "127.0.0.1", port: 0, onListen() {} },
    () =>
      asked.push(performance.now()) === 1
        ? new Response("slow down", { status: 429, headers: { "Retry-After": "0.3" } })
        : Response.json({ text: "hello", usage: { total_tokens: 7 } }),
  );
  const recipe = /```ts\n([^]*?)```/.exec(await Deno.readTextFile(pathOf("docs/throttle.md")))![1]
    .replace("Redis.fromEnv()", `new Redis(${JSON.stringify({ url: proxy.url, token: proxy.token })})`)
    .replace("https://example.com", `http://127.0.0.1:${api.addr.port}`);
  const { ask, model } = await import(`data:text/typescript,${encodeURIComponent(`${recipe} export { ask, model };`)}`);
  assertEquals(await ask("tenant", "hi", new AbortController().signal), "hello");
  assert(asked[1] - asked[0] >= 300);
  assertEquals((await model.inspect("tenant")).rate, [{ limit: 500, used: 2 }, { limit: 200_000, used: 1_002 + 7 }]);
});

test("on workerd, requests share a throttle that was made at module scope", async ({ proxy: { url, token } }) => {
  const script = `const DATABASE = ${JSON.stringify({ url, token })};${await bundle(
    "test/fixtures/throttled_worker.ts",
  )}`;
  await using worker = await runScript(script, {});
  const starts: number[] = await Promise.all(times(3, async () => (await fetch(worker.url)).json()));
  assertEquals(mostIn(250, starts.sort((a, b) => a - b)), 1);
});

Deno.test("an app that does not import throttle has none of it in its bundle", async () => {
  const [without, withIt] = await Promise.all(
    ["oauth", "throttled_worker"].map((name) => bundle(`test/fixtures/${name}.ts`)),
  );
  const traces = /\/\/ src\/(throttle\/\w+|generated\/throttle|support\/pause)\.ts|throttle1|pausedUntil/g;
  assertEquals(without.match(traces), null);
  assert(new Set(withIt.match(traces)).size > 5);
});
