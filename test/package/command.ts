// What the installed command does on Node with each set of optional peers.
import { assertEquals, assertMatch, assertRejects } from "@std/assert";
import { NO_DATABASE } from "../support/process.ts";
import { test } from "../support/world.ts";
import { newProject, run } from "./project.ts";
import { scratch, tarball } from "./setup.ts";

const commandIn = (folder: string) => `${folder}/node_modules/.bin/edge-lock`;

test("the command says which package it lacks, and reaches REDIS_URL through node-redis", async ({ proxy }) => {
  const folder = await newProject(scratch, [tarball], { ".env": `REDIS_URL=${proxy.redisUrl}\n` });
  const edgeLock = (...args: string[]) => run(folder, [commandIn(folder), ...args], NO_DATABASE);
  await assertRejects(() => edgeLock("list"), Error, "needs ioredis, or redis");
  await assertRejects(() => edgeLock("proxy"), Error, "npm install --save-dev ioredis");
  await run(folder, ["npm", "install", "--prefer-offline", "redis"]);
  assertMatch(await edgeLock("doctor"), /^(ok .*\n)+$/);
}, { needsRedisServer: true });

Deno.test("edge-lock proxy serves a store, on which doctor judges the SDK of the project that it runs in", async () => {
  const folder = await newProject(scratch, [tarball, "ioredis", "js-redis-server"]);
  const args = ["proxy", "--redis", "embedded", "--write-env", ".env"];
  const proxy = new Deno.Command(commandIn(folder), { args, cwd: folder, stdout: "piped", stderr: "null" }).spawn();
  const output = proxy.stdout.getReader();
  try {
    await output.read();
    const verdicts = { "1.33.0": /^warn .* no sync token/m, "1.38.3": /^warn .* late/m, "1.38.4": /^ok +sync token/m };
    for (const [version, verdict] of Object.entries(verdicts)) {
      const project = await newProject(scratch, [`@upstash/redis@${version}`]);
      assertMatch(await run(project, [commandIn(folder), "doctor", "--dotenv", `${folder}/.env`]), verdict);
    }
  } finally {
    proxy.kill("SIGTERM");
    await output.cancel();
    assertEquals((await proxy.status).code, 0);
  }
});
