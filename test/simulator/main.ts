// `deno task simulate [SECTIONS | SECONDSs]`: runs seeds in a row, from SEED or a new one, until that many critical
// sections have run or that time has passed. It uses one core: start several for more.
import { describe } from "./run.ts";
import { runSeed } from "./seeds.ts";

const [, amount, unit] = /^(\d+)(s?)$/.exec(Deno.args[0] ?? "200000") ?? [];
if (!amount) throw new RangeError(`Give a number of critical sections, or a time such as 60s: ${Deno.args[0]}`);
const first = Number(Deno.env.get("SEED") ?? Math.floor(Math.random() * 1e9));
const started = performance.now();
const seconds = () => Math.round((performance.now() - started) / 1000);
let sections = 0;
let seed = first;
do {
  const outcome = await runSeed(seed);
  if (outcome.violation) {
    console.error(describe(seed, outcome.violation));
    Deno.exit(1);
  }
  sections += outcome.sections;
  if ((++seed - first) % 200 === 0) console.log(`${sections} critical sections so far`);
} while ((unit ? seconds() : sections) < Number(amount));
console.log(`${sections} critical sections in ${seconds()} s, seeds ${first} to ${seed - 1}, no violation`);
