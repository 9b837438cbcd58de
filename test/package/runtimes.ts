// What only Bun or Node can show.
import { assert, assertEquals } from "@std/assert";
import { test } from "../support/world.ts";
import { read, run } from "./project.ts";
import { sharedProject, tool } from "./setup.ts";

async function runProgram(file: string, runtime: string, env: Record<string, string>) {
  const folder = await sharedProject({ "main.js": read(`test/package/programs/${file}`) });
  return JSON.parse(await run(folder, [runtime, "main.js"], env));
}

test("on Bun, 600 waiters on one key or many harm no other lease, and use at most 64 streams", async (world) => {
  let most = 0;
  world.proxy.inject("delay", { when: () => (most = Math.max(most, world.proxy.traffic.streams), false) });
  const unharmed = { entered: 600, bystander: true };
  assertEquals(await runProgram("crowd.js", tool("bun"), world.env), [unharmed, unharmed]);
  assert(most > 0 && most <= 64, `${most} streams`);
}, { needsRedisServer: true });

test("on Node, calls that share a signal warn of nothing, and a queued client that hangs up is not served", async (w) => {
  const seen = await runProgram("node_server.js", "node", w.env);
  assertEquals(seen, { warnings: [], served: ["stayed: 2000000"] });
});

for (const runtime of ["node", "bun"]) {
  Deno.test(`on ${runtime}, memoryRedis compiles a script once, and keeps no process alive`, async () => {
    const seen = await runProgram("memory.js", runtime === "bun" ? tool("bun") : runtime, {});
    assertEquals(seen, { holders: 3, staysCompiled: true });
  });
}
