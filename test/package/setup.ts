// What the package tests share: the tarball, built once, and one install of it with all that the tests use.
import { cpSync, mkdirSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import packageJson from "../../package.json" with { type: "json" };
import { pathOf } from "../support/process.ts";
import { findBun, newProject, read, run } from "./project.ts";

const dependenciesOf = (example: string) => JSON.parse(read(`examples/${example}/package.json`)).dependencies;
const { "edge-lock": _tarball, ...ofExamples } = { ...dependenciesOf("nextjs"), ...dependenciesOf("tus") };

/** Bun takes no notice of `engines`, so this names the newest versions that run on Node 20. */
const PACKAGES = {
  ...ofExamples,
  "hono": "4",
  "@hono/node-server": "2",
  "wrangler": "4.86.0",
  // The optional peers.
  "@opentelemetry/api": "1",
  "ioredis": "5",
  "js-redis-server": "0.3",
  "redis": "5",
  // Other versions of the peers.
  "upstash-oldest": "npm:@upstash/redis@1.25.0",
  "hono-oldest": "npm:hono@4.0.0",
  "hono-5": "npm:hono@5",
  "ioredis-oldest": "npm:ioredis@5.4",
  "ioredis-6": "npm:ioredis@6",
  // The manual's recipes.
  "@sveltejs/kit": "2",
  "@sveltejs/vite-plugin-svelte": "5",
  "svelte": "5",
  "vite": "6",
  "express": "5",
  "fastify": "5",
  "ai": "5",
  "ai-6": "npm:ai@6",
  "ai-7": "npm:ai@7",
  "provider-5": "npm:@ai-sdk/openai-compatible@1",
  "provider-6": "npm:@ai-sdk/openai-compatible@2",
  "provider-7": "npm:@ai-sdk/openai-compatible@3",
  "zod": "4",
  // Tools.
  "pnpm": "10",
  "esbuild": "0.28.2",
  "typescript": "5.9.3",
  "publint": "0.3.25",
  "@arethetypeswrong/cli": "0.18.5",
  "@microsoft/api-extractor": "7.52.8",
};

/** main.ts sets this for the files that it runs. A file that is run alone prepares a folder for itself. */
const prepared = Deno.env.get("PACKAGE_TEST_FOLDER");

/** No package can be found from here. */
export const scratch = prepared ?? await Deno.makeTempDir();
export const tarball = `${scratch}/edge-lock-${packageJson.version}.tgz`;
/** Every package can be found from here, and from the folders below. */
export const tools = `${scratch}/shared`;
export const tool = (name: string) => `${tools}/node_modules/.bin/${name}`;

async function installPackages(): Promise<void> {
  mkdirSync(tools);
  writeFileSync(`${tools}/package.json`, JSON.stringify({ type: "module", dependencies: PACKAGES }));
  await run(tools, [await findBun(), "install"]);
}

if (!prepared) {
  addEventListener("unload", () => rmSync(scratch, { recursive: true }));
  await Promise.all([
    run(pathOf(""), [Deno.execPath(), "task", "pack", "--pack-destination", scratch]),
    installPackages(),
  ]);
  await run(tools, [await findBun(), "add", tarball]);
  symlinkSync(await findBun(), tool("bun"));
}

/** A user's project on the shared install. `swaps` gives it other versions, such as `{ hono: "hono-5" }`. */
export async function sharedProject(files: Record<string, string> = {}, swaps: Record<string, string> = {}) {
  const folder = await newProject(tools, [], files);
  for (const [name, other] of Object.entries(swaps)) {
    mkdirSync(dirname(`${folder}/node_modules/${name}`), { recursive: true });
    symlinkSync(`${tools}/node_modules/${other}`, `${folder}/node_modules/${name}`);
  }
  // Only a copy of its own finds the swapped peers.
  if (Object.keys(swaps).length) {
    cpSync(`${tools}/node_modules/edge-lock`, `${folder}/node_modules/edge-lock`, { recursive: true });
  }
  return folder;
}
