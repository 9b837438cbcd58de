import { cpSync, existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { pathOf } from "../support/process.ts";

/** Runs a command to its end, and gives its output. It must succeed. */
export async function run(cwd: string, [command, ...args]: string[], env?: Record<string, string>): Promise<string> {
  const { success, stdout, stderr } = await new Deno.Command(command, { args, cwd, env }).output();
  const [out, err] = [stdout, stderr].map((bytes) => new TextDecoder().decode(bytes));
  if (!success) throw new Error(`${command} ${args.join(" ")} failed:\n${out}${err}`);
  return out;
}

export const read = (file: string) => readFileSync(pathOf(file), "utf8");

let bun: Promise<string> | undefined;

/** The path of Bun, which installs in a fifth of npm's time. */
export function findBun(): Promise<string> {
  return bun ??= run(".", ["npx", "-y", "bun@1.5.0", "--print", "process.execPath"]).then((path) => path.trim());
}

const MAIN = `
import { Redis } from "@upstash/redis";
import { contend } from "./app.js";
const { UPSTASH_REDIS_REST_URL: url, UPSTASH_REDIS_REST_TOKEN: token } = process.env;
console.log(JSON.stringify(await contend(Redis, { url, token })));`;

const WORKER = `
import { Redis } from "@upstash/redis/cloudflare";
import { contend } from "./app.js";
export default { fetch: async (_, env) => Response.json(await contend(Redis, env)) };`;

/** Makes a user's project in a new folder, with the app as a program (main.js) and as a Worker (worker.js). */
export async function newProject(parent: string, packages: string[], files: Record<string, string> = {}) {
  const folder = await Deno.makeTempDir({ dir: parent });
  const all = {
    ...files["deno.json"] ? {} : { "package.json": '{ "type": "module" }' },
    "main.js": MAIN,
    "worker.js": WORKER,
    "app.js": read("test/package/app.js"),
    ...files,
  };
  for (const [name, text] of Object.entries(all)) {
    mkdirSync(dirname(`${folder}/${name}`), { recursive: true });
    writeFileSync(`${folder}/${name}`, text);
  }
  if (packages.length) await run(folder, [await findBun(), "add", ...packages]);
  return folder;
}

/** Copies an example out of the checkout, as its README says to. */
export function copyExample(name: string, folder: string): void {
  cpSync(pathOf(`examples/${name}`), folder, { recursive: true });
  for (const file of [`${folder}/README.md`, `${folder}/deno.json`].filter(existsSync)) {
    writeFileSync(file, readFileSync(file, "utf8").replaceAll("../..", pathOf(".").slice(0, -1)));
  }
}
