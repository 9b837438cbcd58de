import { assert, assertEquals } from "@std/assert";
import { pathToFileURL } from "node:url";
import { plant } from "../../scripts/mutate/mutant.ts";
import { PLANTED } from "../../scripts/mutate/planted.ts";
import { chooseSeed, runRound } from "./round.ts";

Deno.test("under faults, no leases overlap, fences rise, queues keep their order, and all finish", async () => {
  const seed = chooseSeed();
  const { sections, violations } = await runRound({
    seed,
    processes: 2,
    clients: 12,
    keys: 3,
    lapses: 0.002,
    ms: 8_000,
  });
  assertEquals(violations.slice(0, 5), [], `SEED=${seed}`);
  assertEquals(Object.keys(sections).length, 13, `SEED=${seed}: kinds that ran`);
});

Deno.test("the history checker notices two holders when the drift margin is taken out", async () => {
  const copy = await Deno.makeTempDir();
  try {
    plant(PLANTED["no drift margin"], copy);
    const library = pathToFileURL(`${copy}/mod.ts`).href;
    const round = { kinds: ["mutex"], keys: 20, clients: 60, lapses: 0.5, processes: 1, ms: 4_000, library };
    // The bug shows only when the dice meet it, so this searches a few seeds.
    for (let seed = 1; seed <= 8; seed++) {
      if ((await runRound({ ...round, seed })).violations.some((found) => found.startsWith("overlap"))) return;
    }
    assert(false, "no overlap in 8 rounds");
  } finally {
    await Deno.remove(copy, { recursive: true });
  }
});
