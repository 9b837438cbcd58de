// Joins each script with the modules that it requires, since Redis has no `require`. A file in a feature's `lua/` is a
// script, and one in a folder below that is a module: src/lock/lua/lib/term.lua is "lock.lib.term".
import { createHash } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { KEY_LOCKING } from "../../src/redis/script.ts";

const REQUIRE = /^local (\w+) = require\("([\w.]+)"\)$/;
const HEADER =
  "// Written by `deno task lua`. Read and edit the feature's lua/ folder, not this file.\n// deno-fmt-ignore-file";

/** File contents, by their path below src/. */
export type Files = Map<string, string>;

interface Module {
  /** The local variable that holds it. */
  variable: string;
  requires: string[];
  text: string;
}

/** A piece of a script, and the module that it is, if it is one. */
interface Part {
  text: string;
  module?: string;
}

const featureOf = (name: string) => name.split(".")[0];
const isScript = (name: string) => name.split(".").length === 2;
const constantOf = (name: string) => (isScript(name) ? name.split(".")[1] : name.replaceAll(".", "_")).toUpperCase();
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
function partsOf(source: string, modules: Map<string, Module>): Part[] {
  const parts: Part[] = [];
  const included = new Set<string>();
  const include = (line: string) => {
    const [, variable, name] = REQUIRE.exec(line)!;
    const module = modules.get(name);
    if (module?.variable !== variable) throw new Error(`no module ${name} returns ${variable}`);
    if (included.has(name)) return;
    included.add(name);
    module.requires.forEach(include);
    parts.push({ module: name, text: module.text });
  };
  for (const piece of `${linesOf(source).join("\n")}\n`.split(/^(local \w+ = require\(.*\))\n/m)) {
    if (REQUIRE.test(piece)) include(piece);
    else if (piece) parts.push({ text: piece });
  }
  return parts;
}

function writeScript(name: string, parts: Part[], feature: string): string {
  const body = parts.map(({ text }) => text).join("");
  const codeOf = ({ module, text }: Part) => {
    if (!module) return literal(text);
    return featureOf(module) === feature ? constantOf(module) : `${featureOf(module)}.${constantOf(module)}`;
  };
  return `export const ${constantOf(name)}: Script = {
  hash: "${sha1(body)}",
  flaggedHash: "${sha1(KEY_LOCKING + body)}",
  parts: [${parts.map(codeOf).join(", ")}],
};`;
}

function writeFeature(feature: string, sources: Map<string, string>, modules: Map<string, Module>): string {
  const names = [...sources.keys()].filter((name) => featureOf(name) === feature);
  const scripts = names.filter(isScript).map((name) => ({ name, parts: partsOf(sources.get(name)!, modules) }));
  const used = new Set(scripts.flatMap(({ parts }) => parts.flatMap(({ module }) => module ? featureOf(module) : [])));
  used.delete(feature);
  return [
    HEADER,
    ...scripts.length ? ['import type { Script } from "../redis/script.ts";'] : [],
    ...[...used].sort().map((other) => `import * as ${other} from "./${other}.ts";`),
    ...names.filter((name) => !isScript(name))
      .map((name) => `export const ${constantOf(name)}: string = ${literal(modules.get(name)!.text)};`),
    ...scripts.map(({ name, parts }) => writeScript(name, parts, feature)),
  ].join("\n\n") + "\n";
}

/** Gives the files of src/generated/, one for each feature. */
export function link(lua: Files): Files {
  const nameOf = (path: string) => path.slice(0, -".lua".length).replace("/lua/", ".").replaceAll("/", ".");
  const sources = new Map([...lua].map(([path, source]) => [nameOf(path), source]));
  const modules = new Map(
    [...sources].filter(([name]) => !isScript(name)).map(([name, source]) => [name, readModule(name, source)]),
  );
  const features = new Set([...sources.keys()].map(featureOf));
  return new Map([...features].map((feature) => [`generated/${feature}.ts`, writeFeature(feature, sources, modules)]));
}

/** Reads every Lua file under `src`. */
export function readLua(src: string): Files {
  const paths = readdirSync(src, { recursive: true }).map((path) => String(path).replaceAll("\\", "/"));
  const lua = paths.filter((path) => path.endsWith(".lua")).sort();
  return new Map(lua.map((path) => [path, readFileSync(`${src}/${path}`, "utf8")]));
}
