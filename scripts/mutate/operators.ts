// Finds the small mistakes that could be made in a file, in TypeScript or in Lua.
import luaparse from "npm:luaparse@0.3.1";
import ts from "npm:typescript@5.9.3";
import type { Mutant } from "./mutant.ts";

type Change = Omit<Mutant, "file">;

const PAIRS = [["<", ">="], [">", "<="], ["+", "-"], ["*", "/"], ["true", "false"], ["min", "max"]];
const opposites = (...more: string[][]) => new Map([...PAIRS, ...more].flatMap(([a, b]) => [[a, b], [b, a]]));
const IN_TYPESCRIPT = opposites(["===", "!=="], ["&&", "||"]);
const IN_LUA = opposites(["==", "~="], ["and", "or"]);

/** Each operator, truth value and min or max is turned round, each condition fixed, and each statement dropped. */
export function mutantsOf(file: string, source: string): Mutant[] {
  return [...(file.endsWith(".lua") ? inLua : inTypeScript)(source)].map((change) => ({ file, ...change }));
}

function* inTypeScript(source: string): Generator<Change> {
  const nodes: ts.Node[] = [ts.createSourceFile("", source, ts.ScriptTarget.Latest, true)];
  for (const node of nodes) {
    if (ts.isTypeNode(node) || ts.isInterfaceDeclaration(node)) continue;
    const to = (replacement: string, { pos, end }: ts.Node = node) => ({ start: skipSpace(pos), end, replacement });
    const skipSpace = (pos: number) => pos + /^(\s|\/\/.*|\/\*[^]*?\*\/)*/.exec(source.slice(pos))![0].length;
    const opposite = IN_TYPESCRIPT.get(source.slice(skipSpace(node.pos), node.end));
    if (opposite) yield to(opposite);
    if (ts.isExpressionStatement(node)) yield to(";");
    if (ts.isIfStatement(node)) yield* [to("true", node.expression), to("false", node.expression)];
    ts.forEachChild(node, (child) => void nodes.push(child));
  }
}

interface LuaNode {
  type: string;
  range: [number, number];
  operator?: string;
  left: LuaNode;
  right: LuaNode;
  condition?: LuaNode;
}

function* inLua(source: string): Generator<Change> {
  const nodes: LuaNode[] = [];
  luaparse.parse(source, { ranges: true, onCreateNode: (node: unknown) => nodes.push(node as LuaNode) });
  for (const { type, range: [start, end], operator, left, right, condition } of nodes) {
    const opposite = IN_LUA.get(operator ?? source.slice(start, end));
    if (opposite && !operator) yield { start, end, replacement: opposite };
    if (opposite && operator && right) {
      const at = source.indexOf(` ${operator} `, left.range[1]) + 1;
      yield { start: at, end: at + operator.length, replacement: opposite };
    }
    if (type === "CallStatement" || type === "AssignmentStatement") yield { start, end, replacement: "" };
    if (!condition || type === "WhileStatement") continue;
    // By the keywords, since a range leaves out the parentheses at its ends.
    const whole = { start: source.indexOf("if", start) + 3, end: source.indexOf("then", condition.range[1]) - 1 };
    if (type.endsWith("Clause")) yield* ["true", "false"].map((replacement) => ({ ...whole, replacement }));
  }
}
