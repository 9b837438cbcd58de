// `deno task simulate [SECTIONS]`: runs seeds in a row, from SEED or a new one, until that many sections have run.
import { describe } from "./run.ts";
import { runSeed } from "./seeds.ts";

const wanted = Number(Deno.args[0] ?? 200_000);
const first = Number(Deno.env.get("SEED") ?? Math.floor(Math.random() * 1e9));
const started = performance.now();
let sections = 0;
let seed = first;
for (; sections < wanted; seed++) {
  const outcome = await runSeed(seed);
  sections += Math.max(outcome.sections, wanted === 1 ? 1 : 0);
  if (outcome.violation) {
    console.error(describe(seed, outcome.violation));
    Deno.exit(1);
  }
  if ((seed - first) % 200 === 199) console.log(`${sections} sections so far`);
}
const seconds = Math.round((performance.now() - started) / 1000);
console.log(`${sections} sections in ${seconds} s, seeds ${first} to ${seed - 1}, no violation`);
