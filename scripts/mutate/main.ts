// `deno task mutate [COUNT] [PATTERN]`: makes that many small mistakes, one at a time, in the lock and what is built
// on it, and says which of them no test notices. They are drawn at random, by SEED, from those whose description matches.
// `deno task mutate planted` tries the mistakes of planted.ts. With BUDGET=20, a mutant gets only its likeliest 20 s of
// tests, so one that is then alive may yet fail a later test.
import { readdirSync, readFileSync } from "node:fs";
import { seeded } from "../../test/support/random.ts";
import { describe, type Mutant, ROOT } from "./mutant.ts";
import { mutantsOf } from "./operators.ts";
import { PLANTED } from "./planted.ts";
import { Ranking } from "./ranking.ts";
import { Copy } from "./trial.ts";

const FOLDERS = ["lock", "redis", "once", "debounce", "latch", "jobs", "throttle", "idempotency"];
const [count = "100", pattern = ""] = Deno.args;

function draw(): Mutant[] {
  const all = FOLDERS.map((name) => `src/${name}/`)
    .flatMap((folder) => readdirSync(ROOT + folder, { recursive: true }).map((name) => folder + name))
    .filter((file) => /\.(ts|lua)$/.test(file)).sort()
    .flatMap((file) => mutantsOf(file, readFileSync(ROOT + file, "utf8")))
    .filter((mutant) => !pattern || new RegExp(pattern).test(describe(mutant)));
  const { below } = seeded(Number(Deno.env.get("SEED") ?? 1));
  console.log(`Drawing from ${all.length} mutants.`);
  return Array.from({ length: Math.min(Number(count), all.length) }, () => all.splice(below(all.length), 1)[0]);
}

const mutants = count === "planted" ? Object.values(PLANTED) : draw();
using stack = new DisposableStack();
const copies = Array.from({ length: navigator.hardwareConcurrency + 1 }, () => stack.use(new Copy()));
const tests = await Promise.all(copies.map((copy, i) => copy.timeTests(i, copies.length)));
const ranking = new Ranking(tests.flat(), 1000 * Number(Deno.env.get("BUDGET") ?? Infinity));
const queue = mutants.values();
let alive = 0;
await Promise.all(copies.map(async (copy) => {
  for (const mutant of queue) {
    const killer = await copy.try(mutant, ranking.order(mutant.file));
    if (killer) ranking.learn(mutant.file, killer);
    else alive++;
    console.log(killer ? `killed  ${describe(mutant)}\n        by ${killer.name}` : `ALIVE   ${describe(mutant)}`);
  }
}));
console.log(`${alive} of ${mutants.length} mutants are alive`);
Deno.exitCode = alive * 10 < mutants.length ? 0 : 1;
