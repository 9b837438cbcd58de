import { assert } from "@std/assert";
import { type Plan, planFor } from "../simulator/plan.ts";
import { describe, simulate } from "../simulator/run.ts";
import { throttled } from "../simulator/workloads/throttle.ts";

Deno.test("a throttle's windows hold through resends, kills, aborts and pauses", async () => {
  for (const seed of [1, 2, 3]) {
    const plan: Plan = {
      ...planFor(seed),
      upsets: ["loss", "repeats", "kills"],
      rate: 0.08,
      roundTrips: [10, 20, 50, 100],
      callers: 6,
      callsEach: 12,
    };
    const { violation, sections } = await simulate(seed, plan, throttled);
    assert(!violation && sections > 10, violation && describe(seed, violation));
  }
});
