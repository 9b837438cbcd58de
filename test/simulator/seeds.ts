import { type Plan, planFor } from "./plan.ts";
import { type Outcome, type Run, simulate, type Workload } from "./run.ts";
import { bursts } from "./workloads/bursts.ts";
import { interrupts } from "./workloads/interrupts.ts";
import { jobs } from "./workloads/jobs.ts";
import { ledger, ledgerPlan } from "./workloads/ledger.ts";
import { locks } from "./workloads/locks.ts";
import { once } from "./workloads/once.ts";
import { overload, overloadPlan } from "./workloads/overload.ts";
import { departures, disturbance, DISTURBED, JITTER } from "./workloads/progress.ts";
import { requests } from "./workloads/requests.ts";
import { throttled } from "./workloads/throttle.ts";

type Choice = [(run: Run) => Workload, (Partial<Plan> | typeof ledgerPlan)?];

/** A seed chooses its workload, and what that needs of the plan, by its remainder. */
const WORKLOADS: Choice[] = [
  [locks],
  [once],
  [locks],
  [bursts],
  [departures, JITTER],
  [locks],
  [requests],
  [interrupts],
  [jobs],
  [ledger, ledgerPlan],
];

function choose(seed: number): Choice {
  // It takes as long as 20 others.
  if (seed % 400 === 214) return [overload, overloadPlan];
  if (seed % 40 === 24) return [disturbance, DISTURBED];
  if (seed % 40 === 25) return [throttled];
  return WORKLOADS[seed % WORKLOADS.length];
}

/** The run that a seed stands for. */
export function runSeed(seed: number, changes?: Partial<Plan>): Promise<Outcome> {
  const [workload, focus] = choose(seed);
  const plan = { ...planFor(seed), ...changes };
  return simulate(seed, { ...plan, ...typeof focus === "function" ? focus(plan, seed) : focus }, workload);
}
