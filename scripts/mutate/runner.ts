// Runs tests one after another in this process, and stops at the first failure. Unlike `deno test`, it takes them in
// any order, and loads a file only when its turn comes. It reads the tests from the file that it is given, or else
// finds them all. Each line that it prints is a `Report`.
import { readdirSync, readFileSync } from "node:fs";

export interface Test {
  file: string;
  name: string;
}

export type Report = { started: Test } | { passed: Test; ms: number };
type Body = () => unknown;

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

async function* findAll(): AsyncGenerator<Test> {
  for (const file of readdirSync("test", { recursive: true, encoding: "utf8" }).sort()) {
    if (file.endsWith("_test.ts")) { for (const name of (await load(file)).keys()) yield { file, name }; }
  }
}

/** A timer that one test leaves behind, such as a release's retry, must not fire in the next one's virtual time. */
async function withOwnTimers(body: Body): Promise<void> {
  const { setTimeout } = globalThis;
  const timers: ReturnType<typeof setTimeout>[] = [];
  const noting = (...args: Parameters<typeof setTimeout>) => timers[timers.length] = setTimeout(...args);
  Object.assign(globalThis, { setTimeout: noting });
  await body();
  Object.assign(globalThis, { setTimeout });
  for (const timer of timers) clearTimeout(timer);
}

const report = (report: Report) => console.log(`REPORT ${JSON.stringify(report)}`);

for await (const test of Deno.args[0] ? JSON.parse(readFileSync(Deno.args[0], "utf8")) as Test[] : findAll()) {
  report({ started: test });
  const body = (await load(test.file)).get(test.name)!;
  const started = performance.now();
  await withOwnTimers(body);
  report({ passed: test, ms: performance.now() - started });
}
Deno.exit(0);
