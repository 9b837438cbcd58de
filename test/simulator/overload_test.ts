import { assert, assertEquals } from "@std/assert";
import { hasHistory, released } from "../support/released.ts";
import { focusedPlan } from "./known_faults.ts";
import { describe, simulate } from "./run.ts";
import { overload, overloadPlan, type Way, WAYS } from "./workloads/overload.ts";

const planOf = (seed: number, processes: number) => {
  const plan = focusedPlan(seed, { processes, roundTrips: [200] });
  return { ...plan, ...overloadPlan(plan) };
};

for (const [seed, way] of (Object.keys(WAYS) as Way[]).entries()) {
  Deno.test(`callers with deadlines of their own do not starve ${way}`, async () => {
    const plan = planOf(seed, way === "local turns" ? 1 : 2);
    const varied = { ...plan, syncTokens: seed % 2 === 0, tuning: { SMALL: way === "a mutex" ? 4 : 64 } };
    const { violation } = await simulate(seed, varied, (run) => overload(run, way));
    assert(!violation, violation && describe(seed, violation));
  });
}

Deno.test("the simulator finds that such callers starve 574e9ff", { ignore: !hasHistory }, async () => {
  const plan = { ...planOf(0, 2), releasedProcesses: 2 };
  const { violation } = await simulate(0, plan, (run) => overload(run, "a mutex"), await released("574e9ff"));
  assertEquals(violation?.promise, "an overloaded key serves half of what it can");
});
