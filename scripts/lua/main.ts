// `deno task lua`: formats src/store/lua/, and writes src/store/scripts.ts from it.
// With --check, it writes nothing, and fails if either is out of date.
import { fileURLToPath } from "node:url";
import * as stylua from "npm:@johnnymorganz/stylua@2.6.0";
import { link, readSources } from "./link.ts";

const store = fileURLToPath(new URL("../../src/store", import.meta.url));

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

const sources = readSources(`${store}/lua`);
for (const [name, source] of sources) {
  sources.set(name, format(source));
  update(`${store}/lua/${name.replace(".", "/")}.lua`, sources.get(name)!);
}
update(`${store}/scripts.ts`, link(sources));
