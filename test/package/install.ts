import { assert, assertEquals, assertMatch } from "@std/assert";
import { cpSync, existsSync } from "node:fs";
import { pathToFileURL } from "node:url";
import { gzipSync } from "node:zlib";
import denoJson from "../../deno.json" with { type: "json" };
import packageJson from "../../package.json" with { type: "json" };
import { NO_DATABASE, pathOf } from "../support/process.ts";
import { runScript } from "../support/workerd.ts";
import { test, type World } from "../support/world.ts";
import { newProject, run } from "./project.ts";
import { scratch, tarball, tool, tools } from "./setup.ts";

const PEERS = ["@upstash/redis", "hono@4"];
const OLDEST = ["@upstash/redis@1.25.0", "hono@4.0.0"];
const EXPECTED = { count: 20, contended: true, listed: true, once: ["42", "42"], refused: "unauthorized" };

const urlOf = (file: string) => pathToFileURL(pathOf(file));
const bundle = (folder: string, ...args: string[]) =>
  run(folder, [tool("esbuild"), "--bundle", "--format=esm", ...args]);

async function assertRuns({ env, proxy }: World, folder: string, runtime: string[]): Promise<void> {
  let streams = 0;
  const stop = proxy.inject("delay", { when: ({ route }) => (streams += Number(route === "subscribe"), false) });
  if (runtime[0] === "workerd") {
    await using worker = await runScript(await bundle(folder, "worker.js"), {
      bindings: { url: proxy.url, token: proxy.token },
    });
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

async function assertTypeChecks(folder: string): Promise<void> {
  await Deno.writeTextFile(`${folder}/clients.ts`, CLIENTS);
  const flags = ["--noEmit", "--strict", "--skipLibCheck", "--target", "es2022", "--module", "nodenext"];
  await run(folder, [tool("tsc"), ...flags, "clients.ts"]);
}

const SOURCES = { "the tarball": tarball, "a git URL": `git+${pathToFileURL(pathOf(""))}` };

for (const [name, source] of Object.entries(SOURCES)) {
  test(`installed from ${name}, it brings nothing else, and runs on Node, Bun and workerd`, async (world) => {
    const folder = await newProject(scratch, [source, ...PEERS]);
    for (const extra of ["ioredis", "js-redis-server", "@opentelemetry"]) {
      assert(!existsSync(`${folder}/node_modules/${extra}`), `${extra} was installed`);
    }
    for (const runtime of ["node", tool("bun"), "workerd"]) await assertRuns(world, folder, [runtime]);
    await assertTypeChecks(folder);
    const command = [`${folder}/node_modules/.bin/edge-lock`, "run", "k", "--", "sh", "-c", "echo $EDGE_LOCK_FENCE"];
    assertMatch(await run(folder, command, world.env), /^\d{16}\n$/);
  });
}

test("pnpm and Bun install the tarball, and it runs", async (world) => {
  for (const manager of ["pnpm", "bun"]) {
    const folder = await newProject(scratch, [], { "package.json": '{ "type": "module" }' });
    await run(folder, [tool(manager), "add", tarball, "@upstash/redis", "hono@4"]);
    await assertRuns(world, folder, [manager === "bun" ? tool("bun") : "node"]);
  }
});

test("pnpm and Bun install from a git URL, once they trust its build", async (world) => {
  const commit = (await run(pathOf(""), ["git", "rev-parse", "HEAD"])).trim();
  const url = `${SOURCES["a git URL"].replace(/\/$/, "")}#${commit}`;
  const env = { PATH: `${tools}/node_modules/.bin:${Deno.env.get("PATH")}` };
  const trust = { pnpm: `--allow-build=edge-lock@${url}`, bun: "--trust" };
  const folders = await Promise.all(
    Object.entries(trust).map(async ([manager, flag]) => {
      const folder = await newProject(scratch, [], { "package.json": '{ "type": "module" }' });
      await run(folder, [tool(manager), "add", flag, url, ...PEERS], env);
      assertEquals(
        await run(folder, [`${folder}/node_modules/.bin/edge-lock`, "--version"]),
        `${packageJson.version}\n`,
      );
      return folder;
    }),
  );
  await assertRuns(world, folders[0], ["node"]);
  await assertRuns(world, folders[1], [tool("bun")]);
});

Deno.test("no version of an optional peer blocks an install, and the proxy runs on each ioredis", async () => {
  const program = `
    import { startProxy } from "edge-lock/testing";
    const proxy = await startProxy();
    console.log(await proxy.command("PING"));
    await proxy.close();`;
  for (const others of [["ioredis@6", "hono@3", "@opentelemetry/api@1.4"], ["ioredis@5.4"]]) {
    const folder = await newProject(scratch, others, { "main.js": program });
    await run(folder, ["npm", "install", "--prefer-offline", tarball]);
    assertEquals(await run(folder, ["node", "main.js"]), "PONG\n");
  }
});

Deno.test("without Hono, the rest type-checks and loads, from the package and on Deno", async () => {
  const code = `
    import { Locker } from "edge-lock";
    import { serialize } from "edge-lock/fetch";
    export const guard = (locker: Locker) => serialize({ locker, key: "k" }, () => new Response());`;
  const folder = await newProject(scratch, [tarball], { "own.ts": code });
  assert(!existsSync(`${folder}/node_modules/hono`));
  await run(folder, [tool("tsc"), "--noEmit", "--strict", "--target", "es2022", "--module", "nodenext", "own.ts"]);
  await run(folder, ["node", "-e", 'require("edge-lock").Locker.name']);
  const imports = { "edge-lock": urlOf("mod.ts"), "edge-lock/fetch": urlOf("src/fetch/mod.ts") };
  const onDeno = await newProject(scratch, [], { "deno.json": JSON.stringify({ imports }), "own.ts": code });
  await run(onDeno, [Deno.execPath(), "run", "--check", "own.ts"]);
});

test("on Deno, a project outside the checkout imports mod.ts, and its own Hono is the one", async (world) => {
  for (const hono of ["npm:hono@4.0.0", "npm:hono@4.6", "npm:hono@5"]) {
    const imports = { "edge-lock": urlOf("mod.ts"), "@upstash/redis": denoJson.imports["@upstash/redis"], hono };
    const folder = await newProject(scratch, [], { "deno.json": JSON.stringify({ imports }), "clients.ts": CLIENTS });
    await assertRuns(world, folder, [Deno.execPath(), "run", "-A"]);
    await run(folder, [Deno.execPath(), "check", "clients.ts"]);
  }
});

test("on Node, the command reads a .env that has a line of spaces", async ({ proxy }) => {
  const file = `A=1\n   \nKV_REST_API_URL=${proxy.url}\n \t\n  # note\nKV_REST_API_TOKEN=${proxy.token}\n`;
  const folder = await newProject(scratch, [tarball], { ".env.local": file });
  assertEquals(await run(folder, [`${folder}/node_modules/.bin/edge-lock`, "list"], NO_DATABASE), "No locks.\n");
});

test(`it works with the oldest peers, ${OLDEST.join(" and ")}, and with Hono 5`, async (world) => {
  const oldest = await newProject(scratch, [tarball, ...OLDEST]);
  for (const runtime of ["node", "workerd"]) await assertRuns(world, oldest, [runtime]);
  await assertTypeChecks(oldest);
  // Hono 5 asks for a newer Node than the oldest that we support.
  const newest = await newProject(scratch, [tarball, "@upstash/redis", "hono@5"]);
  await assertRuns(world, newest, [tool("bun")]);
  await assertTypeChecks(newest);
});

Deno.test("with the optional peers, the proxy and the OpenTelemetry listener run on Node", async () => {
  const program = `
    import { Redis } from "@upstash/redis";
    import { otelListener } from "edge-lock/otel";
    import { startProxy } from "edge-lock/testing";
    import { contend } from "./app.js";
    otelListener();
    for (const redis of [undefined, "embedded"]) {
      const proxy = await startProxy({ redis });
      console.log((await contend(Redis, proxy)).count);
      await proxy.close();
    }`;
  const optional = ["ioredis@5", "js-redis-server@0.3", "@opentelemetry/api@1"];
  const folder = await newProject(scratch, [tarball, ...PEERS, ...optional], { "main.js": program });
  assertEquals(await run(folder, ["node", "main.js"]), "20\n20\n");
});

Deno.test("publint and are-the-types-wrong pass the package, and its two versions agree", async () => {
  await run(tools, [tool("publint"), "--strict", tarball]);
  await run(tools, [tool("attw"), "--profile", "esm-only", tarball]);
  assertEquals(packageJson.version, denoJson.version);
});

Deno.test("Locker with serialize is at most 52 KiB, minified and gzipped, and reaches no platform API", async () => {
  const folder = await newProject(scratch, [tarball], {
    "package.js": 'export { Locker, serialize } from "edge-lock";',
    "source.js": `export { Locker, serialize } from ${JSON.stringify(pathOf("mod.ts"))};`,
    "all.js": 'export * from "edge-lock";',
  });
  for (const entry of ["package.js", "source.js"]) {
    const size = gzipSync(await bundle(folder, "--minify", entry), { level: 9 }).length;
    console.log(`${entry}: ${size} bytes`);
    assert(size <= 52 * 1024, `${entry}: ${size} bytes`);
  }
  assertEquals((await bundle(folder, "--minify", "all.js")).match(/\b(Deno|process)\.\w+|node:/g), null);
});

Deno.test("the public surface is the one that is listed", async () => {
  const folder = await newProject(scratch, ["hono@4", "@opentelemetry/api@1"]);
  // Not installed, because the extractor takes whatever is in node_modules for someone else's.
  cpSync(pathOf("dist"), `${folder}/dist`, { recursive: true });
  cpSync(pathOf("package.json"), `${folder}/package.json`);
  for (
    const [name, entry] of Object.entries({ mod: ".", fetch: "./fetch", testing: "./testing", otel: "./otel" } as const)
  ) {
    const config = {
      projectFolder: folder,
      mainEntryPointFilePath: `${folder}/${packageJson.exports[entry].types}`,
      compiler: {
        overrideTsconfig: {
          files: ["dist/mod.d.ts"],
          compilerOptions: { target: "es2022", module: "nodenext", skipLibCheck: true },
        },
      },
      apiReport: { enabled: true, reportFileName: name, reportFolder: folder, includeForgottenExports: true },
      docModel: { enabled: false },
      dtsRollup: { enabled: false },
      tsdocMetadata: { enabled: false },
      newlineKind: "lf",
      messages: {
        extractorMessageReporting: { default: { logLevel: "none" } },
        tsdocMessageReporting: { default: { logLevel: "none" } },
      },
    };
    const configPath = `${folder}/api-extractor.json`;
    await Deno.writeTextFile(configPath, JSON.stringify(config));
    await run(folder, [tool("api-extractor"), "run", "--local", "--config", configPath]);
    const report = await Deno.readTextFile(`${folder}/${name}.api.md`);
    const listing = `${/```ts\n([^]*)```/.exec(report)![1].replace(/^ *\/\/.*\n/gm, "").trim()}\n`;
    const listed = pathOf(`test/formats/api/${name}.txt`);
    if (Deno.env.get("UPDATE_API")) await Deno.writeTextFile(listed, listing);
    assertEquals(listing, await Deno.readTextFile(listed));
  }
});
