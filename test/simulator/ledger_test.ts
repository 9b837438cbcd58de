import { assert } from "@std/assert";
import type { Bank } from "../support/ledger.ts";
import { hasHistory, released } from "../support/released.ts";
import { times } from "../support/wait.ts";
import { focusedPlan } from "./known_faults.ts";
import type { Plan } from "./plan.ts";
import { describe, simulate } from "./run.ts";
import { ledger } from "./workloads/ledger.ts";

const BUSY: Partial<Plan> = { processes: 2, callers: 5, callsEach: 8, roundTrips: [50, 50] };

const FAULTS: { name: string; bank: Bank; focus: Partial<Plan> }[] = [
  { name: "a wake-up brings no sync token", bank: "split", focus: { syncTokens: true } },
  { name: "a local turn brings no sync token", bank: "busy", focus: { syncTokens: true, processes: 1 } },
  // This bank reads from the primary, so only the handle can be at fault.
  { name: "a handle is delivered twice", bank: "quorum", focus: { stores: 3, callers: 3 } },
];

for (const { name, bank, focus } of FAULTS) {
  Deno.test(`the ledger's sum breaks on 574e9ff when ${name}, and holds here`, { ignore: !hasHistory }, async () => {
    for (const seed of times(20, (i) => i)) {
      const plan = focusedPlan(seed, { ...BUSY, ...focus });
      const old = { ...plan, releasedProcesses: plan.processes };
      const before = await simulate(seed, old, (run) => ledger(run, bank), await released("574e9ff"));
      if (!/sum/.test(before.violation?.promise ?? "")) continue;
      const { violation, sections } = await simulate(seed, plan, (run) => ledger(run, bank));
      return assert(!violation && sections > 10, violation && describe(seed, violation));
    }
    assert(false, "no seed broke the sum");
  });
}

Deno.test("with fencing tokens, the ledger's sum holds through forced releases and every fault", async () => {
  const upsets: Plan["upsets"] = ["loss", "repeats", "delays", "kills", "streams", "pauses", "jitter"];
  for (const [seed, bank] of (["whole", "split", "busy"] as const).entries()) {
    const plan = focusedPlan(seed, { ...BUSY, syncTokens: true, upsets, rate: 0.03 });
    const { violation, sections } = await simulate(seed, plan, (run) => ledger(run, bank));
    assert(!violation && sections > 10, violation && describe(seed, violation));
  }
});
