// `deno task test [ARGS]`: `deno test -A --parallel ARGS`, which also works where JSR cannot be reached.
// With HONO=5, it uses that version of Hono.
import config from "../deno.json" with { type: "json" };

const root = new URL("../", import.meta.url);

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
  const path = await Deno.makeTempFile({ suffix: ".json" });
  await Deno.writeTextFile(path, JSON.stringify({ imports }));
  return path;
}

const overrides: Record<string, string> = {};
if (Deno.env.has("HONO")) overrides.hono = `npm:hono@${Deno.env.get("HONO")}`;
if (!await canResolveAssert()) {
  console.log("JSR cannot be reached, so @std/assert is mapped to test/support/assert.ts.");
  overrides["@std/assert"] = "./test/support/assert.ts";
}
const map = Object.keys(overrides).length ? await writeMap(overrides) : undefined;
const parallel = Deno.args.includes("--parallel") ? [] : ["--parallel"];
const args = ["test", "-A", ...parallel, ...(map ? ["--import-map", map] : []), ...Deno.args];
const { code } = await new Deno.Command(Deno.execPath(), { args, cwd: root }).spawn().status;
if (map) await Deno.remove(map);
Deno.exit(code);
