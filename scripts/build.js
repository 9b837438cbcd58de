// Builds dist/, the JavaScript and declarations that package.json points to.
// Bun runs this inside node_modules, where Deno reads no TypeScript. So it is JavaScript, and it packs a copy.
import { cpSync, rmSync } from "node:fs";
import { fileURLToPath } from "node:url";

const root = fileURLToPath(new URL("../", import.meta.url));
const scratch = await Deno.makeTempDir();

async function run(command, args, cwd) {
  const { success, stderr } = await new Deno.Command(command, { args, cwd }).output();
  if (!success) throw new Error(`${command} failed:\n${new TextDecoder().decode(stderr)}`);
}

try {
  const copy = `${scratch}/source`;
  for (const part of ["mod.ts", "src", "deno.json", "package.json"]) {
    cpSync(`${root}${part}`, `${copy}/${part}`, { recursive: true });
  }
  // `deno pack` would make every import a dependency, so only its code is kept, under our own package.json.
  await run(Deno.execPath(), ["pack", "--allow-dirty", "--no-source-maps", "--output", `${scratch}/pack.tgz`], copy);
  await run("tar", ["xzf", "pack.tgz"], scratch);
  rmSync(`${root}dist`, { recursive: true, force: true });
  for (const part of ["mod.js", "mod.d.ts", "src"]) {
    const filter = (path) => !/(?<!\.d)\.ts$/.test(path);
    cpSync(`${scratch}/package/${part}`, `${root}dist/${part}`, { recursive: true, filter });
  }
  // These name AsyncDisposable, which a project's `lib` may leave out. JSR does not allow this line in the source.
  for (const file of ["mod.d.ts", "src/fetch/mod.d.ts", "src/proxy/mod.d.ts", "src/observe/otel.d.ts"]) {
    const path = `${root}dist/${file}`;
    await Deno.writeTextFile(path, `/// <reference lib="esnext.disposable" />\n${await Deno.readTextFile(path)}`);
  }
  // `deno pack` drops the comment that lets a project do without Hono.
  const honoTypes = `${root}dist/src/support/hono_types.d.ts`;
  await Deno.writeTextFile(honoTypes, (await Deno.readTextFile(honoTypes)).replace(/^export/m, "// @ts-ignore\n$&"));
} finally {
  await Deno.remove(scratch, { recursive: true });
}
