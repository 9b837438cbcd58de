import { assert } from "@std/assert";
import { pathOf } from "../support/process.ts";

/** Runs a command to its end, and gives its output. It must succeed. */
export async function run(cwd: string, [command, ...args]: string[], env?: Record<string, string>): Promise<string> {
  const { success, stdout, stderr } = await new Deno.Command(command, { args, cwd, env }).output();
  const [out, err] = [stdout, stderr].map((bytes) => new TextDecoder().decode(bytes));
  assert(success, `${command} ${args.join(" ")} failed:\n${out}${err}`);
  return out;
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
    "main.js": MAIN,
    "worker.js": WORKER,
    "app.js": await Deno.readTextFile(pathOf("test/package/app.js")),
    ...files,
  };
  for (const [name, text] of Object.entries(all)) await Deno.writeTextFile(`${folder}/${name}`, text);
  if (packages.length) {
    await Deno.writeTextFile(`${folder}/package.json`, '{ "type": "module" }');
    await run(folder, ["npm", "install", "--prefer-offline", ...packages]);
  }
  return folder;
}
