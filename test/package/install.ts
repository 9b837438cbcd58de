// Each way to install the package, and each runtime and version of a peer that it promises to work with.
import { assert, assertEquals, assertMatch } from "@std/assert";
import { existsSync } from "node:fs";
import { pathToFileURL } from "node:url";
import denoJson from "../../deno.json" with { type: "json" };
import packageJson from "../../package.json" with { type: "json" };
import { NO_DATABASE, pathOf } from "../support/process.ts";
import { runScript } from "../support/workerd.ts";
import { test, type World } from "../support/world.ts";
import { newProject, run } from "./project.ts";
import { QUIET } from "./server.ts";
import { scratch, sharedProject, tarball, tool } from "./setup.ts";

const PEERS = ["@upstash/redis", "hono@4"];
const EXPECTED = { count: 20, contended: true, listed: true, once: ["42", "42"], refused: "unauthorized" };

const urlOf = (file: string) => pathToFileURL(pathOf(file));

async function assertRuns({ env, proxy }: World, folder: string, runtime: string[]): Promise<void> {
  let streams = 0;
  const stop = proxy.inject("delay", { when: ({ route }) => (streams += Number(route === "subscribe"), false) });
  if (runtime[0] === "workerd") {
    await using worker = await runScript(
      await run(folder, [tool("esbuild"), "--bundle", "--format=esm", "worker.js"]),
      {
        bindings: { url: proxy.url, token: proxy.token },
      },
    );
    assertEquals(await (await fetch(worker.url)).json(), EXPECTED, "workerd");
  } else assertEquals(JSON.parse(await run(folder, [...runtime, "main.js"], env)), EXPECTED, runtime[0]);
  stop();
  assert(streams > 0, `${runtime[0]} opened no wake-up stream`);
}

const CLIENTS = `
import { Redis as Main } from "@upstash/redis";
import { Redis as Cloudflare } from "@upstash/redis/cloudflare";
import { Redis as Fastly } from "@upstash/redis/fastly";
import { Hono } from "hono";
import { Locker, serialize } from "edge-lock";
declare const clients: [Main, Cloudflare, Fastly];
const locker = new Locker({ redis: clients });
new Hono().get("/:id", serialize({ locker, key: (c) => c.req.path }), (c) => c.text(c.var.lease.fence.toFixed()));
// @ts-expect-error: if this passes, Hono's types have become any.
serialize({ locker, key: (c) => c.nothing });
// @ts-expect-error: if this passes, the declarations have become any.
locker.acquire("k", { ttl: "10s" });`;

const WITHOUT_HONO = `
import { Locker } from "edge-lock";
import { serialize } from "edge-lock/fetch";
export const guard = (locker: Locker) => serialize({ locker, key: "k" }, () => new Response());`;

async function assertTypeChecks(folder: string, code: string, { skipLibCheck = true } = {}): Promise<void> {
  const compilerOptions = { strict: true, noEmit: true, target: "es2022", module: "nodenext", types: [] };
  const config = {
    files: ["own.ts"],
    compilerOptions: { ...compilerOptions, skipLibCheck, skipDefaultLibCheck: true },
  };
  await Deno.writeTextFile(`${folder}/own.ts`, code);
  await Deno.writeTextFile(`${folder}/tsconfig.json`, JSON.stringify(config));
  await run(folder, [tool("tsc")]);
}

test("the package runs on Node, Bun and workerd, and has types for each client", async (world) => {
  const folder = await sharedProject();
  for (const runtime of ["node", tool("bun"), "workerd"]) await assertRuns(world, folder, [runtime]);
  await assertTypeChecks(folder, CLIENTS);
});

test("it works with the oldest peers, and with Hono 5", async (world) => {
  const oldest = await sharedProject({}, { "@upstash/redis": "upstash-oldest", "hono": "hono-oldest" });
  for (const runtime of ["node", "workerd"]) await assertRuns(world, oldest, [runtime]);
  await assertTypeChecks(oldest, CLIENTS);
  // Hono 5 asks for a newer Node than the oldest that we support.
  const newest = await sharedProject({}, { hono: "hono-5" });
  await assertRuns(world, newest, [tool("bun")]);
  await assertTypeChecks(newest, CLIENTS);
});

test("npm installs no optional peer; without Hono the rest type-checks and loads, and the command runs", async (world) => {
  const { url, token } = world.proxy;
  const variables = `A=1\n   \nKV_REST_API_URL=${url}\n \t\n  # note\nKV_REST_API_TOKEN=${token}\n`;
  const folder = await newProject(scratch, [], { ".env.local": variables });
  await run(folder, ["npm", "install", tarball], QUIET);
  const optional = Object.keys(packageJson.peerDependenciesMeta);
  assertEquals(
    optional.filter((name) => name !== "@upstash/redis" && existsSync(`${folder}/node_modules/${name}`)),
    [],
  );
  await assertTypeChecks(folder, WITHOUT_HONO, { skipLibCheck: false });
  await run(folder, ["node", "-e", 'require("edge-lock").Locker.name']);
  // It finds the database in .env.local, which has a line of spaces.
  const command = [`${folder}/node_modules/.bin/edge-lock`, "run", "k", "--", "sh", "-c", "echo $EDGE_LOCK_FENCE"];
  assertMatch(await run(folder, command, NO_DATABASE), /^\d{16}\n$/);
});

Deno.test("no version of an optional peer blocks an install", () => {
  const ranges: Record<string, string> = packageJson.peerDependencies;
  assertEquals(Object.keys(packageJson.peerDependenciesMeta).filter((name) => ranges[name] !== "*"), []);
});

Deno.test("on Node, the proxy runs on each ioredis and each store, and the OpenTelemetry listener loads", async () => {
  const program = `
    import { Redis } from "@upstash/redis";
    import { Locker } from "edge-lock";
    import { otelListener } from "edge-lock/otel";
    import { startProxy } from "edge-lock/testing";
    const proxy = await startProxy({ redis: process.argv[2] });
    const locker = new Locker({ redis: new Redis({ url: proxy.url, token: proxy.token }), onEvent: otelListener() });
    console.log((await Promise.all([1, 2, 3].map((n) => locker.withLock("k", () => n)))).join());
    await proxy.close();`;
  for (const [ioredis, ...store] of [["ioredis", "embedded"], ["ioredis-oldest"], ["ioredis-6"]]) {
    const folder = await sharedProject({ "main.js": program }, { ioredis });
    assertEquals(await run(folder, ["node", "main.js", ...store]), "1,2,3\n", ioredis);
  }
});

test("pnpm installs the tarball, and it runs", async (world) => {
  const folder = await newProject(scratch, []);
  await run(folder, [tool("pnpm"), "add", tarball, ...PEERS], QUIET);
  await assertRuns(world, folder, ["node"]);
});

Deno.test("npm, pnpm and Bun install from a git URL, once they trust its build", async () => {
  const commit = (await run(pathOf(""), ["git", "rev-parse", "HEAD"])).trim();
  const url = `git+${urlOf("").href.replace(/\/$/, "")}#${commit}`;
  const env = { ...QUIET, PATH: `${tool("")}:${Deno.env.get("PATH")}` };
  const commands = [["npm", "install"], [tool("pnpm"), "add", `--allow-build=edge-lock@${url}`], [
    tool("bun"),
    "add",
    "--trust",
  ]];
  await Promise.all(commands.map(async (command) => {
    const folder = await newProject(scratch, []);
    await run(folder, [...command, url], env);
    await run(folder, ["node", "-e", 'require("edge-lock").Locker.name']);
    const version = await run(folder, [`${folder}/node_modules/.bin/edge-lock`, "--version"]);
    assertEquals(version, `${packageJson.version}\n`);
  }));
});

test("on Deno, a project outside the checkout imports mod.ts, with its own Hono or with none", async (world) => {
  const entries = { "edge-lock": urlOf("mod.ts"), "edge-lock/fetch": urlOf("src/fetch/mod.ts") };
  const imports = { ...entries, "@upstash/redis": denoJson.imports["@upstash/redis"], "hono": "npm:hono@4.0.0" };
  const folder = await newProject(scratch, [], { "deno.json": JSON.stringify({ imports }), "own.ts": CLIENTS });
  await assertRuns(world, folder, [Deno.execPath(), "run", "-A"]);
  await run(folder, [Deno.execPath(), "check", "own.ts"]);
  const files = { "deno.json": JSON.stringify({ imports: entries }), "own.ts": WITHOUT_HONO };
  await run(await newProject(scratch, [], files), [Deno.execPath(), "run", "--check", "own.ts"]);
});
