// `deno task lua`: formats the Lua, and writes src/generated/ from it.
// With --check, it writes nothing, and fails if either is out of date.
import { fileURLToPath } from "node:url";
import * as stylua from "npm:@johnnymorganz/stylua@2.6.0";
import { link, readLua } from "./link.ts";

const src = fileURLToPath(new URL("../../src", import.meta.url));

function format(source: string): string {
  const config = stylua.Config.new();
  config.syntax = stylua.LuaVersion.Lua51;
  config.indent_type = stylua.IndentType.Spaces;
  config.indent_width = 2;
  return stylua.formatCode(source, config, undefined, stylua.OutputVerification.Full);
}

function update(path: string, text: string): void {
  if (!Deno.args.includes("--check")) return Deno.writeTextFileSync(path, text);
  if (Deno.readTextFileSync(path) === text) return;
  console.error(`${path} is out of date. Run \`deno task lua\`.`);
  Deno.exitCode = 1;
}

const lua = new Map([...readLua(src)].map(([path, source]) => [path, format(source)]));
for (const [path, text] of [...lua, ...link(lua)]) update(`${src}/${path}`, text);
