// Joins each script in lua/scripts/ with the modules that it requires, since Redis has no `require`.
import { createHash } from "node:crypto";
import { KEY_LOCKING } from "../../src/store/script.ts";

const REQUIRE = /^local (\w+) = require\("([\w.]+)"\)$/;

/** Lua sources by module name, such as `lock.term`. */
export type Sources = Map<string, string>;

interface Module {
  /** The local variable that holds it. */
  variable: string;
  requires: string[];
  text: string;
}

const constantOf = (name: string) => name.replace(/^scripts\./, "").replaceAll(".", "_").toUpperCase();
const sha1 = (text: string) => createHash("sha1").update(text).digest("hex");
const literal = (text: string) => `\`${text.replace(/[\\`]|\$\{/g, "\\$&")}\``;

/** Comments and indentation would only be bytes in every bundle. */
function linesOf(source: string): string[] {
  return source.split("\n").map((line) => line.trim()).filter((line) => line && !line.startsWith("--"));
}

function readModule(name: string, source: string): Module {
  const lines = linesOf(source);
  const variable = /^return (\w+)$/.exec(lines.at(-1)!)?.[1];
  if (!variable) throw new Error(`${name} must end with "return NAME"`);
  const body = lines.filter((line) => !REQUIRE.test(line)).join("\n");
  const requires = lines.filter((line) => REQUIRE.test(line));
  return { variable, requires, text: `local ${variable} = (function()\n${body}\nend)()\n` };
}

/** A module goes where it is first required, so a script that returns early does not pay to define the rest. */
function partsOf(source: string, modules: Map<string, Module>): { code: string; text: string }[] {
  const parts: { code: string; text: string }[] = [];
  const included = new Set<string>();
  const include = (line: string) => {
    const [, variable, name] = REQUIRE.exec(line)!;
    const module = modules.get(name);
    if (module?.variable !== variable) throw new Error(`no module ${name} returns ${variable}`);
    if (included.has(name)) return;
    included.add(name);
    module.requires.forEach(include);
    parts.push({ code: constantOf(name), text: module.text });
  };
  for (const piece of `${linesOf(source).join("\n")}\n`.split(/^(local \w+ = require\(.*\))\n/m)) {
    if (REQUIRE.test(piece)) include(piece);
    else if (piece) parts.push({ code: literal(piece), text: piece });
  }
  return parts;
}

/** Gives the text of src/store/scripts.ts. */
export function link(sources: Sources): string {
  const names = [...sources.keys()].sort();
  const isScript = (name: string) => name.startsWith("scripts.");
  const modules = new Map(names.filter((name) => !isScript(name)).map((n) => [n, readModule(n, sources.get(n)!)]));
  const scripts = names.filter(isScript).map((name) => {
    const parts = partsOf(sources.get(name)!, modules);
    const body = parts.map(({ text }) => text).join("");
    return `export const ${constantOf(name)}: Script = {
  hash: "${sha1(body)}",
  flaggedHash: "${sha1(KEY_LOCKING + body)}",
  parts: [${parts.map(({ code }) => code).join(", ")}],
};`;
  });
  return [
    "// Written by `deno task lua`. Read and edit the files in lua/, not this one.\n// deno-fmt-ignore-file",
    'import type { Script } from "./script.ts";',
    ...[...modules].map(([name, { text }]) => `const ${constantOf(name)} = ${literal(text)};`),
    ...scripts,
  ].join("\n\n") + "\n";
}

/** Reads every Lua file under `folder`. */
export function readSources(folder: string): Sources {
  const sources: Sources = new Map();
  for (const group of Deno.readDirSync(folder)) {
    for (const { name } of Deno.readDirSync(`${folder}/${group.name}`)) {
      sources.set(`${group.name}.${name.slice(0, -4)}`, Deno.readTextFileSync(`${folder}/${group.name}/${name}`));
    }
  }
  return sources;
}
