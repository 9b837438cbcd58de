// `deno task test [ARGS]`: `deno test -A ARGS`, which also works where JSR cannot be reached.
import config from "../deno.json" with { type: "json" };

const root = new URL("../", import.meta.url);

async function canResolveAssert(): Promise<boolean> {
  const args = ["eval", 'import "@std/assert"'];
  const probe = new Deno.Command(Deno.execPath(), { args, cwd: root, signal: AbortSignal.timeout(20_000) });
  return (await probe.output()).success;
}

/** `--import-map` replaces the whole map, and only a config file maps a package's subpaths by itself. */
async function writeFallbackMap(): Promise<string> {
  const imports: Record<string, string> = {};
  for (const [name, target] of Object.entries({ ...config.imports, "@std/assert": "./test/support/assert.ts" })) {
    imports[name] = new URL(target, root).href;
    if (target.startsWith("npm:")) imports[`${name}/`] = `npm:/${target.slice(4)}/`;
  }
  const path = await Deno.makeTempFile({ suffix: ".json" });
  await Deno.writeTextFile(path, JSON.stringify({ imports }));
  return path;
}

const map = await canResolveAssert() ? undefined : await writeFallbackMap();
if (map) console.log("JSR cannot be reached, so @std/assert is mapped to test/support/assert.ts.");
const args = ["test", "-A", ...(map ? ["--import-map", map] : []), ...Deno.args];
const { code } = await new Deno.Command(Deno.execPath(), { args, cwd: root }).spawn().status;
if (map) await Deno.remove(map);
Deno.exit(code);
