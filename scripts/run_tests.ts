// `deno task test [ARGS]`: `deno test -A --parallel ARGS`, which also works where JSR cannot be reached.
// With HONO=5, it uses that version of Hono. It checks types only when given `--check`, or `--no-run` for that alone.
import { existsSync, readdirSync } from "node:fs";
import config from "../deno.json" with { type: "json" };

const root = new URL("../", import.meta.url);
const scratch = await Deno.makeTempDir();
// Tests on real time often wait, so it takes two jobs to keep a core busy.
const jobs = Number(Deno.env.get("DENO_JOBS") ?? 2 * navigator.hardwareConcurrency);

async function canResolveAssert(): Promise<boolean> {
  const args = ["eval", 'import "@std/assert"'];
  const probe = new Deno.Command(Deno.execPath(), { args, cwd: root, signal: AbortSignal.timeout(20_000) });
  return (await probe.output()).success;
}

/** `--import-map` replaces the whole map, and only a config file maps a package's subpaths by itself. */
async function writeMap(overrides: Record<string, string>): Promise<string> {
  const imports: Record<string, string> = {};
  for (const [name, target] of Object.entries({ ...config.imports, ...overrides })) {
    imports[name] = new URL(target, root).href;
    if (target.startsWith("npm:")) imports[`${name}/`] = `npm:/${target.slice(4)}/`;
  }
  const path = `${scratch}/imports.json`;
  await Deno.writeTextFile(path, JSON.stringify({ imports }));
  return path;
}

/** Deno loads and warms up the code anew for each test file, which takes longer than most. So each job gets one group. */
async function writeGroups(): Promise<string[]> {
  const names = readdirSync(new URL("test", root), { recursive: true, encoding: "utf8" });
  const files = names.filter((name) => name.endsWith("_test.ts")).sort().map((name) => new URL(`test/${name}`, root));
  const groups = Map.groupBy(files, (_, i) => `${scratch}/group_${i % jobs + 1}.ts`);
  for (const [path, group] of groups) await Deno.writeTextFile(path, group.map((url) => `import "${url}";\n`).join(""));
  return [...groups.keys()];
}

const overrides: Record<string, string> = {};
if (Deno.env.has("HONO")) overrides.hono = `npm:hono@${Deno.env.get("HONO")}`;
if (!await canResolveAssert()) {
  console.log("JSR cannot be reached, so @std/assert is mapped to test/support/assert.ts.");
  overrides["@std/assert"] = "./test/support/assert.ts";
}
const has = (flag: RegExp) => Deno.args.some((arg) => flag.test(arg));
const args = [
  "test",
  "-A",
  ...has(/^--parallel/) ? [] : ["--parallel"],
  ...has(/^--(check|no-check|no-run)/) ? [] : ["--no-check"],
  ...Object.keys(overrides).length ? ["--import-map", await writeMap(overrides)] : [],
  ...Deno.args.some((arg) => existsSync(arg)) ? [] : await writeGroups(),
  ...Deno.args,
];
const env = { DENO_JOBS: String(jobs) };
const { code } = await new Deno.Command(Deno.execPath(), { args, cwd: root, env }).spawn().status;
await Deno.remove(scratch, { recursive: true });
Deno.exit(code);
