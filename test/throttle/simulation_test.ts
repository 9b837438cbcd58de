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

// It takes a turn that nobody came for, in a higher line, and a waiter that asks just before that turn's window ends.
Deno.test("a turn that nobody came for does not hide a later start", async () => {
  const seed = 2_000_225;
  const { violation } = await simulate(seed, planFor(seed), throttled);
  assert(!violation, violation && describe(seed, violation));
});
