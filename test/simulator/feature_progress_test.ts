// No acknowledged item is stranded and no forgotten value comes back, with callers that abort and requests that overtake.
import { assert } from "@std/assert";
import { hasHistory, released } from "../support/released.ts";
import { times } from "../support/wait.ts";
import { focusedPlan } from "./known_faults.ts";
import type { Plan } from "./plan.ts";
import { describe, type Run, simulate, type Workload } from "./run.ts";
import { bursts } from "./workloads/bursts.ts";
import { once } from "./workloads/once.ts";

const RESTLESS: Partial<Plan> = { features: ["cancel"], upsets: ["jitter"], roundTrips: [5, 5, 5, 5], callers: 4 };
const LOSSY: Partial<Plan> = { ...RESTLESS, upsets: ["jitter", "loss"], processes: 2, callers: 10, callsEach: 30 };
const forgetful = (run: Run) => once(run, ["forgotten"]);

/** Faults of 1a1e63a: the promise that each breaks, the runs in which to look, and a seed that finds it. */
const FAULTS = [
  { name: "a stranded item", promise: "an acknowledged item is run", workload: bursts, focus: RESTLESS, seed: 7 },
  { name: "a failed release", promise: "a forgotten computation is gone", workload: forgetful, focus: LOSSY, seed: 8 },
  { name: "a shared answer", promise: "a forgotten value is gone", workload: forgetful, focus: LOSSY, seed: 37 },
];

async function assertSound(seed: number, plan: Plan, workload: (run: Run) => Workload): Promise<void> {
  const library = plan.releasedProcesses ? await released("1a1e63a") : undefined;
  const { violation, sections } = await simulate(seed, plan, workload, library);
  assert(!violation && sections > 0, violation && describe(seed, violation));
}

for (const { name, promise, workload, focus, seed: first } of FAULTS) {
  Deno.test(`the simulator finds ${name} in 1a1e63a, and not in this code`, { ignore: !hasHistory }, async () => {
    // A change to the simulator changes what a seed draws, so the search goes on from the one that is known.
    for (const seed of times(100, (i) => first + i)) {
      const plan = focusedPlan(seed, focus);
      const before = { ...plan, releasedProcesses: plan.processes };
      const { violation } = await simulate(seed, before, workload, await released("1a1e63a"));
      if (violation?.promise === promise) return await assertSound(seed, plan, workload);
    }
    assert(false, `no seed broke the promise that ${promise}`);
  });
}

for (const [name, workload] of Object.entries({ debounce: bursts, once })) {
  Deno.test(`${name} keeps its promises to 40 callers that abort at any moment`, async () => {
    for (const [seed, upsets] of [[1, RESTLESS.upsets], [2, LOSSY.upsets]] as const) {
      await assertSound(seed, focusedPlan(seed, { ...RESTLESS, upsets, callers: 40, callsEach: 4 }), workload);
    }
  });
}
