// `deno task lua [--check]`: writes src/store/compact_lua.ts from src/store/lua/, or checks that it is current.
// A bundler cannot minify Lua inside a string, and these scripts are in every user's bundle.
import fengari from "npm:fengari@0.1.5";
import luaFormat from "npm:lua-format@1.5.2";
import { ACQUIRE, UNUSED_KEY } from "../src/store/lua/acquire.ts";
import { CLOCK, REPLY } from "../src/store/lua/base.ts";
import { FORCE_RELEASE, RELEASE, RENEW, SWAP } from "../src/store/lua/held.ts";
import { COUNT } from "../src/store/lua/latch.ts";
import { STORE } from "../src/store/lua/once.ts";
import { RECORD } from "../src/store/lua/record.ts";
import { READ } from "../src/store/lua/snapshot.ts";

const TARGET = new URL("../src/store/compact_lua.ts", import.meta.url);
/** A script is some of these, in this order, and then a body of its own. */
const PARTS = { SWAP, CLOCK, UNUSED_KEY, REPLY, RECORD };
const SCRIPTS = { ACQUIRE, RENEW, RELEASE, FORCE_RELEASE, READ, STORE, COUNT };

function takeApart(script: string): { parts: string[]; body: string } {
  const parts: string[] = [];
  for (const [name, part] of Object.entries(PARTS)) {
    if (!script.startsWith(part)) continue;
    parts.push(name);
    script = script.slice(part.length);
  }
  return { parts, body: script };
}

/** Minifies the pieces as one chunk, so that they agree on the short name of each variable. */
function minify(pieces: string[]): string[] {
  const chunk: string = luaFormat.Minify(pieces.join(" CUT() "), { RenameVariables: true });
  return chunk.replace(/^--\[\[[^]*?\]\]\s*/, "").split("CUT()");
}

/** What a script compiles to, with no trace of its layout or of its variables' names. */
function bytecode(script: string): string {
  const { lua, lauxlib, to_luastring } = fengari;
  const state = lauxlib.luaL_newstate();
  const oneLine = script.replace(/^ *--.*|\n/gm, " ");
  if (lauxlib.luaL_loadstring(state, to_luastring(oneLine))) throw new SyntaxError(lua.lua_tojsstring(state, -1));
  const bytes: number[] = [];
  lua.lua_dump(state, (_: unknown, block: number[], size: number) => (bytes.push(...block.slice(0, size)), 0), null, 1);
  return bytes.join();
}

const scripts = Object.entries(SCRIPTS).map(([name, source]) => ({ name, source, ...takeApart(source) }));
const pieces = minify([...Object.values(PARTS), ...scripts.map(({ body }) => `do ${body} end`)]);
const shortParts = Object.fromEntries(Object.keys(PARTS).map((name) => [name, pieces.shift()!]));

const lines = [
  "// Written by `deno task lua`. Read and edit the scripts in lua/, not here.",
  "// deno-fmt-ignore-file",
  ...Object.entries(shortParts).map(([name, part]) => `const ${name} = ${JSON.stringify(part)};`),
];
for (const { name, source, parts } of scripts) {
  const body = pieces.shift()!.replace(/^do |end;?$/g, "");
  if (bytecode(parts.map((part) => shortParts[part]).join("") + body) !== bytecode(source)) {
    throw new Error(`minifying changed what ${name} does`);
  }
  lines.push(`export const ${name} = ${[...parts, JSON.stringify(body)].join(" + ")};`);
}

const text = `${lines.join("\n")}\n`;
if (!Deno.args.includes("--check")) await Deno.writeTextFile(TARGET, text);
else if (text !== await Deno.readTextFile(TARGET)) {
  console.error("src/store/compact_lua.ts is out of date. Run `deno task lua`.");
  Deno.exit(1);
}
