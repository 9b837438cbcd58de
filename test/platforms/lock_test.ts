import { assert, assertEquals, assertMatch } from "@std/assert";
import { Child, runToEnd } from "../support/process.ts";
import { times, until } from "../support/wait.ts";
import { bundle, runExample, runScript } from "../support/workerd.ts";
import { test } from "../support/world.ts";

test("90 updates at once through two Deno processes and workerd lose none, though replicas lag", async (world) => {
  world.proxy.inject("stale-replica", { ms: 1_000 });
  const env = { ...world.env, PORT: "0" };
  await using first = new Child("examples/deno-deploy/main.ts", { env });
  await using second = new Child("examples/deno-deploy/main.ts", { env });
  await using worker = await runExample("cloudflare-worker", world.env);
  const urls = [worker.url];
  for (const child of [first, second]) urls.push((await child.says(/http:\/\/127\.0\.0\.1:\d+/))[0]);

  const replies: { count: number; fence: number }[] = await Promise.all(
    times(90, async (i) => (await fetch(`${urls[i % 3]}/counters/a`, { method: "POST" })).json()),
  );
  assertEquals(replies.sort((a, b) => a.fence - b.fence).map(({ count }) => count), times(90, (i) => i + 1));
  assertEquals(await world.proxy.command("GET", "/counters/a"), "90");
});

test("in workerd, a Locker at module scope keeps the key for three times its ttl", async (world) => {
  const script = (await bundle("test/fixtures/worker.ts"))
    .replace("https://PLACEHOLDER_URL", world.proxy.url).replace("PLACEHOLDER_TOKEN", world.proxy.token);
  await using worker = await runScript(script, {});
  const get = async (path: string) => (await fetch(worker.url + path)).text();

  await Promise.all(
    [["slow", "slow"], ["background", "accepted"], ["stream", "streamed"]].map(async ([key, expected]) => {
      const reply = get(`/${key}/${key}`);
      const holder = await until(async () => (await world.locker.inspect(key)).holders[0]);
      if (key === "background") assert(await reply && (await world.locker.inspect(key)).holders.length);
      const heldFor = (Number(await get(`/${key}/quick`)) - holder.fence) / 1000;
      assertEquals([await reply, heldFor >= 3_590], [expected, true], `${key} was held for ${heldFor} ms`);
    }),
  );
  assertEquals(new Set(await Promise.all(times(20, () => get("/k/quick")))).size, 20);
  await until(() => world.proxy.traffic.streams === 0);
});

test("the demo loses updates without the middleware and none with it, on its own store or a given one", async (world) => {
  for (const env of [{}, world.env]) {
    const { code, stdout, stderr } = await runToEnd("examples/demo/main.ts", { env });
    assertMatch(stdout, /Without serialize:[^]*lost: [1-9][^]*With serialize:[^]*#[^]*balance 500, updates lost: 0/);
    assertMatch(stdout, /sent 5 times, charged once/);
    assertEquals([code, stderr], [0, ""]);
  }
  assert(world.proxy.traffic.requests > 0);
  assertEquals(
    (await runToEnd("examples/demo/main.ts", { env: { ...world.env, UPSTASH_REDIS_REST_TOKEN: "x" } })).code,
    1,
  );
});
