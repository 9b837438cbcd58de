// What callers in one process may share.
import { assertEquals } from "@std/assert";
import { Redis } from "@upstash/redis";
import { Locker } from "../../mod.ts";
import { virtualTest, waiting } from "../support/virtual.ts";
import { times } from "../support/wait.ts";
import { startWorld } from "../support/world.ts";

virtualTest("on Vercel's Edge runtime, requests share no stream, and on Supabase's they do", async (scene) => {
  const streams = await Array.fromAsync(["edge-runtime", { waitUntil() {} }], async (EdgeRuntime) => {
    scene.time.replace(globalThis, "EdgeRuntime", EdgeRuntime);
    const { locker, link } = scene.process();
    const latch = locker.latch(typeof EdgeRuntime, { count: 1 });
    const { result } = await waiting(Promise.all(times(3, () => latch.wait())), 100);
    const open = link.streams;
    await Promise.all([latch.countDown(1), result]);
    return open;
  });
  assertEquals(streams, [3, 1]);
});

Deno.test("two databases behind one URL share no local turn", async () => {
  await using a = await startWorld(), b = await startWorld();
  await using front = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, async (request) => {
    const { proxy } = request.headers.get("authorization")!.endsWith(a.proxy.token) ? a : b;
    const { method, headers, url } = request;
    return await fetch(proxy.url + new URL(url).pathname, { method, headers, body: await request.text() });
  });
  const url = `http://127.0.0.1:${front.addr.port}`;
  const lockers = [a, b].map(({ proxy: { token } }) => new Locker({ redis: new Redis({ url, token }), localTurns: 4 }));
  await using _a = await lockers[0].acquire("k"), _b = await lockers[1].acquire("k", { wait: 0 });
  assertEquals(await Array.fromAsync([a, b], async ({ locker }) => (await locker.inspect("k")).holders.length), [1, 1]);
});
