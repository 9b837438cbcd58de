import { planFor } from "./plan.ts";
import { type Outcome, simulate } from "./run.ts";
import { locks } from "./workloads/locks.ts";

const WORKLOADS = [locks];

/** The run that a seed stands for. */
export function runSeed(seed: number): Promise<Outcome> {
  return simulate(seed, planFor(seed), WORKLOADS[seed % WORKLOADS.length]);
}
