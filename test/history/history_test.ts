import { assert, assertEquals } from "@std/assert";
import { pathToFileURL } from "node:url";
import { copyProject, plant } from "../../scripts/mutate/mutant.ts";
import { PLANTED } from "../../scripts/mutate/planted.ts";
import { chooseSeed, runRound } from "./round.ts";
import { KINDS } from "./types.ts";

Deno.test("under faults, no leases overlap, fences rise, queues keep their order, the sum holds, and all finish", async () => {
  const seed = chooseSeed();
  const { sections, violations } = await runRound({
    seed,
    processes: 2,
    clients: 12,
    keys: 3,
    lapses: 0.002,
    ms: 3_000,
  });
  assertEquals(violations.slice(0, 5), [], `SEED=${seed}`);
  assertEquals(KINDS.filter((kind) => !sections[kind]), ["latch"], `SEED=${seed}: kinds with no section`);
});

Deno.test("the history checker notices a planted bug that lets two holders in", async () => {
  const copy = await Deno.makeTempDir();
  try {
    copyProject(copy);
    plant(PLANTED["one holder too many"], copy);
    const library = pathToFileURL(`${copy}/mod.ts`).href;
    const round = { seed: 1, kinds: ["mutex"], keys: 1, clients: 12, lapses: 0.2, processes: 1, ms: 2_500, library };
    assert((await runRound(round)).violations.some((found) => found.startsWith("overlap")));
  } finally {
    await Deno.remove(copy, { recursive: true });
  }
});
