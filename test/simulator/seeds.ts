import { type Plan, planFor } from "./plan.ts";
import { type Outcome, type Run, simulate, type Workload } from "./run.ts";
import { bursts } from "./workloads/bursts.ts";
import { interrupts } from "./workloads/interrupts.ts";
import { jobs } from "./workloads/jobs.ts";
import { locks } from "./workloads/locks.ts";
import { once } from "./workloads/once.ts";
import { departures, disturbance, DISTURBED, JITTER } from "./workloads/progress.ts";
import { requests } from "./workloads/requests.ts";

/** A seed chooses its workload, and what that needs of the plan, by its remainder. */
const WORKLOADS: [(run: Run) => Workload, Partial<Plan>?][] = [
  [locks],
  [once],
  [locks],
  [bursts],
  [departures, JITTER],
  [locks],
  [requests],
  [interrupts],
  [jobs],
  [locks],
];

/** The run that a seed stands for. */
export function runSeed(seed: number): Promise<Outcome> {
  const [workload, focus] = seed % 40 === 24 ? [disturbance, DISTURBED] : WORKLOADS[seed % WORKLOADS.length];
  return simulate(seed, { ...planFor(seed), ...focus }, workload);
}
