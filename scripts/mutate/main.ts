// `deno task mutate [COUNT] [PATTERN]`: makes that many small mistakes, one at a time, in the lock and what is built
// on it, and says which of them no test notices. They are drawn at random, by SEED, from those whose description matches.
// `deno task mutate planted` tries the mistakes of planted.ts.
import { readdirSync, readFileSync } from "node:fs";
import { seeded } from "../../test/support/random.ts";
import { describe, type Mutant, ROOT } from "./mutant.ts";
import { mutantsOf } from "./operators.ts";
import { PLANTED } from "./planted.ts";
import { Ranking } from "./ranking.ts";
import { Copy } from "./trial.ts";

const [count = "100", pattern = ""] = Deno.args;

function draw(): Mutant[] {
  const all = ["lock", "redis", "once", "debounce", "latch", "jobs", "idempotency"].map((name) => `src/${name}/`)
    .flatMap((folder) => readdirSync(ROOT + folder, { recursive: true }).map((name) => folder + name))
    .filter((file) => /\.(ts|lua)$/.test(file)).sort()
    .flatMap((file) => mutantsOf(file, readFileSync(ROOT + file, "utf8")))
    .filter((mutant) => !pattern || new RegExp(pattern).test(describe(mutant)));
  const { below } = seeded(Number(Deno.env.get("SEED") ?? 1));
  console.log(`Drawing from ${all.length} mutants.`);
  return Array.from({ length: Math.min(Number(count), all.length) }, () => all.splice(below(all.length), 1)[0]);
}

const mutants = count === "planted" ? Object.values(PLANTED) : draw();
using copies = new DisposableStack();
const ranking = new Ranking(await copies.use(new Copy()).timeTests());
const queue = mutants.values();
let alive = 0;
await Promise.all(Array.from({ length: navigator.hardwareConcurrency + 1 }, async () => {
  const copy = copies.use(new Copy());
  for (const mutant of queue) {
    const killer = await copy.try(mutant, ranking.order(mutant.file));
    if (killer) ranking.learn(mutant.file, killer);
    else alive++;
    console.log(killer ? `killed  ${describe(mutant)}\n        by ${killer.name}` : `ALIVE   ${describe(mutant)}`);
  }
}));
console.log(`${alive} of ${mutants.length} mutants are alive`);
Deno.exitCode = alive * 10 < mutants.length ? 0 : 1;
