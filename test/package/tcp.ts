// edge-lock/tcp from the installed package, in a project that has only one of the clients.
import { assert, assertEquals } from "@std/assert";
import { existsSync } from "node:fs";
import { test } from "../support/world.ts";
import { newProject, run } from "./project.ts";
import { scratch, tarball, tool } from "./setup.ts";

const OPENINGS = {
  ioredis: `
    import { Redis } from "ioredis";
    import { fromIoredis as adapt } from "edge-lock/tcp";
    const client = new Redis(process.argv[2]);
    const send = (command = "", args = [""]) => client.call(command, args);
    const unref = () => client.stream.unref();`,
  redis: `
    import { createClient } from "redis";
    import { fromNodeRedis as adapt } from "edge-lock/tcp";
    const client = await createClient({ url: process.argv[2] }).connect();
    const send = (command = "", args = [""]) => client.sendCommand([command, ...args]);
    const unref = () => client.unref();`,
};

// It is both JavaScript and TypeScript. The client has no listener for errors, and is never closed.
const PROGRAM = `
  import process from "node:process";
  import { Locker } from "edge-lock";
  const locker = new Locker({ redis: adapt(client) });
  for (const losesConnection of [true, false]) {
    const key = crypto.randomUUID();
    const held = await locker.acquire(key);
    const waiter = locker.withLock(key, ({ fence }) => fence > held.fence);
    while (!String(await send("PUBSUB", ["CHANNELS"])));
    if (losesConnection) await send("CLIENT", ["KILL", "TYPE", "pubsub"]);
    await held.release();
    console.log(String(await waiter));
  }
  // @ts-expect-error: if this passes, the declarations have become any.
  void (() => adapt("redis://127.0.0.1"));
  setTimeout(() => process.exit(1), 10_000).unref();
  unref();`;

for (const [name, opening] of Object.entries(OPENINGS)) {
  test(`with only ${name}, it type-checks, waits, and lets the process end, on Node, Bun and Deno`, async (world) => {
    const files = { "main.js": opening + PROGRAM, "main.ts": opening + PROGRAM };
    const folder = await newProject(scratch, [tarball, name, "@types/node@20"], files);
    assert(!existsSync(`${folder}/node_modules/${name === "redis" ? "ioredis" : "redis"}`));
    await Deno.remove(`${folder}/node_modules/@upstash`, { recursive: true });
    const flags = ["--noEmit", "--strict", "--skipLibCheck", "--target", "es2022", "--module", "nodenext"];
    await run(folder, [tool("tsc"), ...flags, "main.ts"]);
    for (const runtime of [["node"], [tool("bun")], [Deno.execPath(), "run", "-A"]]) {
      assertEquals(await run(folder, [...runtime, "main.js", world.proxy.redisUrl]), "true\ntrue\n", runtime[0]);
    }
  }, { needsRedisServer: true });
}
