// `deno task lua [--check]`: writes src/store/compact_lua.ts from src/store/lua/, or checks that it is current.
// A bundler cannot minify Lua inside a string, and these scripts are in every user's bundle.
import luamin from "npm:luamin@1.0.4";
import luaparse from "npm:luaparse@0.3.1";
import * as acquire from "../src/store/lua/acquire.ts";
import { CLOCK, REPLY } from "../src/store/lua/base.ts";
import * as held from "../src/store/lua/held.ts";
import * as latch from "../src/store/lua/latch.ts";
import * as once from "../src/store/lua/once.ts";
import { RECORD } from "../src/store/lua/record.ts";
import * as snapshot from "../src/store/lua/snapshot.ts";

const TARGET = new URL("../src/store/compact_lua.ts", import.meta.url);
const SCRIPTS = Object.entries({ ...acquire, ...held, ...snapshot, ...once, ...latch });
const SHARED = [CLOCK, REPLY, RECORD];

/** The names of the local variables, the most used first. */
function localsOf(scripts: string[]): string[] {
  const names = new Set<string>();
  const onLocalDeclaration = (name: string) => names.add(name);
  for (const script of scripts) luaparse.parse(script, { scope: true, onLocalDeclaration });
  const text = [...new Set(scripts.flatMap((script) => script.split("CUT()")))].join(" ");
  const uses = (name: string) => text.split(new RegExp(`(?<![.'"])\\b${name}\\b`)).length;
  return [...names].sort((a, b) => uses(b) - uses(a));
}

/**
 * Gives each script minified, in pieces that are cut around the shared parts. Within one chunk, the minifier gives a
 * name the same short one everywhere, the shortest to those that it meets first. So all scripts go through it together,
 * behind a block that only lists their names, and a shared part comes out alike in each.
 */
function minify(scripts: string[]): string[][] {
  const marked = scripts.map((script) => SHARED.reduce((text, part) => text.replace(part, "CUT() $& CUT()"), script));
  const blocks = [`local ${localsOf(marked).join(", ")}`, ...marked];
  const chunk: string = luamin.minify(blocks.map((block) => `do ${block} end`).join(" NEXT() "));
  return chunk.split(";NEXT()").slice(1)
    .map((block) => block.slice("do ".length, -"end".length).split("CUT()").filter(Boolean));
}

/** A module that exports each script, and holds a piece that several have only once. */
function toModule(scripts: string[][]): string {
  const all = scripts.flat();
  const shared = [...new Set(all.filter((piece, i) => all.indexOf(piece) < i))];
  const term = (piece: string) => shared.includes(piece) ? `PART_${shared.indexOf(piece)}` : JSON.stringify(piece);
  return [
    "// Written by `deno task lua`. Read and edit the scripts in lua/, not here.",
    "// deno-fmt-ignore-file",
    ...shared.map((piece, i) => `const PART_${i} = ${JSON.stringify(piece)};`),
    ...scripts.map((pieces, i) => `export const ${SCRIPTS[i][0]} = ${pieces.map(term).join(" + ")};`),
    "",
  ].join("\n");
}

const text = toModule(minify(SCRIPTS.map(([, script]) => script)));
if (!Deno.args.includes("--check")) await Deno.writeTextFile(TARGET, text);
else if (text !== await Deno.readTextFile(TARGET)) {
  console.error("src/store/compact_lua.ts is out of date. Run `deno task lua`.");
  Deno.exit(1);
}
