import { assert, assertEquals } from "@std/assert";
import { hasHistory, released } from "../support/released.ts";
import { focusedPlan, KNOWN_FAULTS } from "./known_faults.ts";
import { type Plan, planFor } from "./plan.ts";
import { describe, simulate } from "./run.ts";
import { runSeed } from "./seeds.ts";
import { interrupts } from "./workloads/interrupts.ts";
import { locks } from "./workloads/locks.ts";
import { departures, disturbance, DISTURBED, JITTER } from "./workloads/progress.ts";

Deno.test("a seed replays its run exactly", async () => {
  const seeds = [5, 11, 13, 16, 18];
  const runAll = () => Array.fromAsync(seeds, (seed) => runSeed(seed, { callsEach: 6 }));
  const [first, again] = [await runAll(), await runAll()];
  assertEquals(again, first);
  assertEquals(new Set(first.map(({ digest }) => digest)).size, seeds.length);
  assert(first.every(({ sections, violation }) => sections > 0 && !violation));
});

for (const { name, promise, focus, seed } of KNOWN_FAULTS) {
  Deno.test(`the simulator finds ${name} in the released code, and not in this`, { ignore: !hasHistory }, async () => {
    // That release wakes waiters in the order of Lua's addresses, so a seed does not fix its run. Hence a search.
    for (let next = seed; next < seed + 40; next++) {
      const plan = focusedPlan(next, focus);
      const before = await simulate(next, { ...plan, releasedProcesses: plan.processes }, locks, await released());
      if (before.violation?.promise !== promise) continue;
      return assertEquals((await simulate(next, plan, locks)).violation, undefined);
    }
    throw new Error(`40 seeds did not break "${promise}"`);
  });
}

Deno.test("the released code and this code share keys", { ignore: !hasHistory }, async () => {
  for (const seed of [1, 2, 3]) {
    // Left out is what the released code gets wrong by itself.
    const { violation, sections } = await simulate(
      seed,
      {
        ...planFor(seed),
        features: ["readers", "semaphores", "several keys", "pools", "extend", "cooldown", "resume", "local turns"],
        upsets: ["loss", "pauses"],
        processes: 2,
        releasedProcesses: 1,
        callers: 6,
        callsEach: 12,
        ttls: [2_000, 10_000],
        roundTrips: [30, 30],
        tuning: {},
      },
      locks,
      await released(),
    );
    assert(!violation && sections > 30, violation && describe(seed, violation));
  }
});

const STALLS = [
  { promise: "a free key is taken", workload: departures, focus: JITTER, seed: 1 },
  { promise: "every process is served", workload: disturbance, focus: DISTURBED, seed: 0 },
];

for (const { promise, workload, focus, seed } of STALLS) {
  Deno.test(`${promise}, which the simulator finds untrue of the released code`, { ignore: !hasHistory }, async () => {
    const plan = { ...planFor(seed), ...focus };
    const old = await simulate(
      seed,
      { ...plan, releasedProcesses: plan.processes },
      workload,
      await released("1a1e63a"),
    );
    assertEquals([old.violation?.promise, (await simulate(seed, plan, workload)).violation], [promise, undefined]);
  });
}

Deno.test("interrupts and commit 1a1e63a share a key", { ignore: !hasHistory }, async () => {
  for (const seed of [1, 2, 3]) {
    const plan: Plan = {
      ...planFor(seed),
      upsets: ["loss", "kills"],
      processes: 3,
      releasedProcesses: 1,
      callers: 6,
      callsEach: 10,
    };
    const { violation, sections } = await simulate(seed, plan, interrupts, await released("1a1e63a"));
    assert(!violation && sections > 10, violation && describe(seed, violation));
  }
});
