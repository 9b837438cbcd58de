// What the package shows of itself: its manifest, its size and its public names.
import { assert, assertEquals } from "@std/assert";
import { cpSync } from "node:fs";
import { gzipSync } from "node:zlib";
import denoJson from "../../deno.json" with { type: "json" };
import packageJson from "../../package.json" with { type: "json" };
import { pathOf } from "../support/process.ts";
import { read, run } from "./project.ts";
import { sharedProject, tarball, tool, tools } from "./setup.ts";

const bundle = (folder: string, ...args: string[]) =>
  run(folder, [tool("esbuild"), "--bundle", "--format=esm", ...args]);

Deno.test("publint and are-the-types-wrong pass the package, and its two versions agree", async () => {
  await run(tools, [tool("publint"), "--strict", tarball]);
  await run(tools, [tool("attw"), "--profile", "esm-only", tarball]);
  assertEquals(packageJson.version, denoJson.version);
});

Deno.test("Locker with serialize is at most 52 KiB, minified and gzipped, and reaches no platform API", async () => {
  const folder = await sharedProject({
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
  const folder = await sharedProject({ "main.js": read("test/package/programs/list_api.js") });
  // A copy, because the extractor takes whatever is in node_modules for someone else's.
  cpSync(`${tools}/node_modules/edge-lock`, folder, { recursive: true });
  const listings: Record<string, string> = JSON.parse(await run(folder, ["node", "main.js"]));
  assert("mod" in listings);
  for (const [name, listing] of Object.entries(listings)) {
    const listed = pathOf(`test/formats/api/${name}.txt`);
    if (Deno.env.get("UPDATE_API")) await Deno.writeTextFile(listed, listing);
    assertEquals(listing, await Deno.readTextFile(listed));
  }
});
