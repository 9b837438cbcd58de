// `deno task soak [SECTIONS]`: rounds of the history check, until that many sections have run.
import { chooseSeed, runRound } from "./round.ts";

const wanted = Number(Deno.args[0] ?? 100_000);
const started = performance.now();
const byKind: Record<string, number> = {};
let total = 0;
for (let seed = chooseSeed(); total < wanted; seed++) {
  const { sections, violations } = await runRound({
    seed,
    processes: 3,
    clients: 24,
    keys: 16,
    lapses: 0.002,
    ms: 30_000,
  });
  for (const [kind, count] of Object.entries(sections)) {
    byKind[kind] = (byKind[kind] ?? 0) + count;
    total += count;
  }
  console.log(`SEED=${seed}: ${total} sections so far, ${violations.length} violations`);
  if (violations.length) {
    console.error(violations.slice(0, 10).join("\n"));
    Deno.exit(1);
  }
}
console.log(`${total} sections in ${Math.round((performance.now() - started) / 1000)} s, no violation:`, byKind);
