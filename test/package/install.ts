// `deno task test:package`. It needs npm and its registry, so `deno task test` leaves it out.
import { assert, assertEquals, assertMatch } from "@std/assert";
import { cpSync, existsSync, rmSync } from "node:fs";
import { pathToFileURL } from "node:url";
import { gzipSync } from "node:zlib";
import denoJson from "../../deno.json" with { type: "json" };
import packageJson from "../../package.json" with { type: "json" };
import { pathOf } from "../support/process.ts";
import { runScript } from "../support/workerd.ts";
import { test, type World } from "../support/world.ts";
import { newProject, run } from "./project.ts";

const TOOLS = [
  "bun@1.5.0",
  "esbuild@0.28.2",
  "typescript@5.9.3",
  "publint@0.3.25",
  "@arethetypeswrong/cli@0.18.5",
  "@microsoft/api-extractor@7.52.8",
];
const PEERS = ["@upstash/redis", "hono"] as const;
const OLDEST = PEERS.map((peer) => `${peer}@${/[\d.]+/.exec(packageJson.peerDependencies[peer])}`);
const EXPECTED = { count: 20, contended: true, listed: true, once: ["42", "42"], refused: "unauthorized" };

const scratch = await Deno.makeTempDir();
addEventListener("unload", () => rmSync(scratch, { recursive: true }));
await run(pathOf(""), [Deno.execPath(), "task", "pack", "--pack-destination", scratch]);
const tarball = `${scratch}/edge-lock-${packageJson.version}.tgz`;
const tools = await newProject(scratch, TOOLS);
const tool = (name: string) => `${tools}/node_modules/.bin/${name}`;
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
// @ts-expect-error: if this passes, the declarations have become any.
locker.acquire("k", { ttl: "10s" });`;

async function assertTypeChecks(folder: string): Promise<void> {
  await Deno.writeTextFile(`${folder}/clients.ts`, CLIENTS);
  const flags = ["--noEmit", "--strict", "--skipLibCheck", "--target", "es2022", "--module", "nodenext"];
  await run(folder, [tool("tsc"), ...flags, "clients.ts"]);
}

const SOURCES = { "the tarball": tarball, "a git URL": `git+${pathToFileURL(pathOf(""))}` };

for (const [name, source] of Object.entries(SOURCES)) {
  test(`installed from ${name}, it brings only its peers, and runs on Node, Bun and workerd`, async (world) => {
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

test("on Deno, a project outside the checkout imports mod.ts", async (world) => {
  const imports = {
    "edge-lock": pathToFileURL(pathOf("mod.ts")),
    ...Object.fromEntries(PEERS.map((peer) => [peer, denoJson.imports[peer]])),
  };
  const folder = await newProject(scratch, [], { "deno.json": JSON.stringify({ imports }), "clients.ts": CLIENTS });
  await assertRuns(world, folder, [Deno.execPath(), "run", "-A"]);
  await run(folder, [Deno.execPath(), "check", "clients.ts"]);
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

Deno.test("Locker with serialize is at most 16 KiB, minified and gzipped, and reaches no platform API", async () => {
  const folder = await newProject(scratch, [tarball], {
    "package.js": 'export { Locker, serialize } from "edge-lock";',
    "source.js": `export { Locker, serialize } from ${JSON.stringify(pathOf("mod.ts"))};`,
    "all.js": 'export * from "edge-lock";',
  });
  for (const entry of ["package.js", "source.js"]) {
    const size = gzipSync(await bundle(folder, "--minify", entry), { level: 9 }).length;
    console.log(`${entry}: ${size} bytes`);
    assert(size <= 16 * 1024, `${entry}: ${size} bytes`);
  }
  assertEquals((await bundle(folder, "--minify", "all.js")).match(/\b(Deno|process)\.\w+|node:/g), null);
});

Deno.test("the public surface is the one that is listed", async () => {
  const folder = await newProject(scratch, ["hono@4", "@opentelemetry/api@1"]);
  // Not installed, because the extractor takes whatever is in node_modules for someone else's.
  cpSync(pathOf("dist"), `${folder}/dist`, { recursive: true });
  cpSync(pathOf("package.json"), `${folder}/package.json`);
  for (const [name, entry] of Object.entries({ mod: ".", testing: "./testing", otel: "./otel" } as const)) {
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
