// Runs tests one after another in this process, and stops at the first failure. Unlike `deno test`, it takes them in
// any order, and loads a file only when its turn comes. It reads the tests from the file that it is given, or with
// `PART PARTS` finds its share of them. Each line that it prints is a `Report`.
import { readdirSync, readFileSync } from "node:fs";

export interface Test {
  file: string;
  name: string;
}

export type Report = { started: Test } | { passed: Test; ms: number };
type Body = (context: typeof CONTEXT) => unknown;

const CONTEXT = { step: (_name: string, step: () => unknown) => step() };

const bodies = new Map<string, Map<string, Body>>();

async function load(file: string): Promise<Map<string, Body>> {
  if (bodies.has(file)) return bodies.get(file)!;
  const found = new Map<string, Body>();
  Object.assign(Deno, {
    test: (name: string, options: { ignore?: boolean } | Body, body?: Body) =>
      "ignore" in options && options.ignore || found.set(name, body ?? options as Body),
  });
  await import(import.meta.resolve(`../../test/${file}`));
  bodies.set(file, found);
  return found;
}

/** The tests of every `parts`th file. */
async function* find(part: number, parts: number): AsyncGenerator<Test> {
  const files = readdirSync("test", { recursive: true, encoding: "utf8" }).filter((file) => file.endsWith("_test.ts"));
  for (const file of files.sort().filter((_, i) => i % parts === part)) {
    for (const name of (await load(file)).keys()) yield { file, name };
  }
}

const report = (report: Report) => console.log(`REPORT ${JSON.stringify(report)}`);

const [first, parts] = Deno.args;
for await (
  const test of parts ? find(Number(first), Number(parts)) : JSON.parse(readFileSync(first, "utf8")) as Test[]
) {
  report({ started: test });
  const body = (await load(test.file)).get(test.name)!;
  const started = performance.now();
  await body(CONTEXT);
  report({ passed: test, ms: performance.now() - started });
}
Deno.exit(0);
