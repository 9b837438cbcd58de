import { assert, assertEquals, assertRejects } from "@std/assert";
import { type MemoryRedis, memoryRedis } from "edge-lock/testing";
import { createInMemoryClient } from "js-redis-server";
import { encode } from "../../src/proxy/protocol.ts";
import { sleep, times } from "../support/wait.ts";

const large = (script: string) => `${script}\n-- ${"padding ".repeat(1000)}`;
const sanitizers = { sanitizeOps: true, sanitizeResources: true };

const SCRIPTS = [
  "return nil",
  "return { 1, 'é', false, { 2, {} }, -3 }",
  "return { true, 1.9, -1.9, 1234567890123456 }",
  "return { 1, nil, 3 }",
  "return { 1, name = 2 }",
  "return { KEYS, ARGV, #ARGV[1], string.char(0, 127, 200, 34, 92):byte(1, -1) }",
  "return #redis.call('ECHO', string.char(0, 255, 10) .. ARGV[1])",
  "return redis.call('SET', KEYS[1], ARGV[1])",
  "return { redis.call('GET', KEYS[1]), redis.call('GET', 'none'), redis.call('INCR', 'n') }",
  "return redis.pcall('INCR', KEYS[1])",
  "return redis.error_reply('MINE no')",
  "redis.call('INCR', 'n')\nredis.call('INCR', KEYS[1])",
  "\n\nerror('broken')",
  "return missing",
  "leak = 1",
  "return redis.call('GET', {})",
  "return redis.call('EVAL', 'return 1', 0)",
  "redis.setresp(3) return { double = 1.5 }",
  "ARGV[3] = 'x' return redis.call('GET', 'none') == false and #ARGV",
  "return { #ARGV, redis.call('GET', 'n') }",
];

Deno.test("a large script gives what the embedded Redis itself gives, errors included", sanitizers, async () => {
  await using redis = await memoryRedis();
  const { client } = redis as unknown as { client: { request(request: { body: unknown }): Promise<unknown> } };
  const itself = await createInMemoryClient({ returnBuffers: true });
  for (const script of [...SCRIPTS, ...SCRIPTS]) {
    const body = ["EVAL", large(script), "1", "k", 'é\0"', ""] as const;
    const expected = await itself.command(...body)
      .then((result) => ({ result: encode(result, false) }), ({ message }) => ({ error: message }));
    assertEquals(await client.request({ body }), expected, script);
  }
  itself.close();
  await assertRejects(() => redis.eval(large("not Lua"), [], []), Error, "user_script:1");
});

Deno.test("each database has its own scripts and data, and SCRIPT FLUSH forgets a large script", async () => {
  await using one = await memoryRedis();
  await using other = await memoryRedis();
  const script = large("return redis.call('INCR', 'n')");
  const hash = await one.scriptLoad(script);
  for (let n = 1; n <= 1100; n++) assertEquals(await one.evalsha(hash, [], []), n);
  await assertRejects(() => other.evalsha(hash, [], []), Error, "NOSCRIPT");
  assertEquals(await other.eval(script, [], []), 1);
  await one.scriptFlush();
  await assertRejects(() => one.evalsha(hash, [], []), Error, "NOSCRIPT");
});

async function assertCompiledOnce(redis: MemoryRedis): Promise<void> {
  // Garbage that nobody collects measures the work: compiling this makes 5,000 strings.
  const strings = times(5000, (i) => `'text ${i}'`).join();
  const script = `
    local function unused() return { ${strings} } end
    collectgarbage('stop')
    local used = collectgarbage('count')
    if ARGV[1] == 'last' then collectgarbage('restart') end
    return used`;
  const [first, , third] = await Array.fromAsync(
    ["", "", "last"],
    (arg) => redis.eval<[string], number>(script, [], [arg]),
  );
  assert(Math.abs(third - first) < 10, `it went from ${first} KB to ${third} KB`);
}

Deno.test(
  "a large script is compiled once, also after the thread has ended for want of databases",
  sanitizers,
  async () => {
    for (const pause of [0, 1_200]) {
      await sleep(pause);
      await using redis = await memoryRedis();
      await assertCompiledOnce(redis);
    }
  },
);

Deno.test("a script that runs out of memory, or a hundred different ones, do no harm to the next", async () => {
  await using redis = await memoryRedis();
  await assertRejects(() => redis.eval(large("return string.rep(string.rep('x', 1e6), 100)"), [], []), Error, "OOM");
  for (const i of [...times(100, (i) => i), 0, 99]) assertEquals(await redis.eval(large(`return ${i}`), [], []), i);
});
