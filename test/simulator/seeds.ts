import { planFor } from "./plan.ts";
import { type Outcome, simulate } from "./run.ts";
import { bursts } from "./workloads/bursts.ts";
import { jobs } from "./workloads/jobs.ts";
import { locks } from "./workloads/locks.ts";
import { once } from "./workloads/once.ts";
import { requests } from "./workloads/requests.ts";

/** A seed's last digit chooses its workload. */
const WORKLOADS = [locks, once, locks, bursts, locks, locks, requests, locks, jobs, locks];

/** The run that a seed stands for. */
export function runSeed(seed: number): Promise<Outcome> {
  return simulate(seed, planFor(seed), WORKLOADS[seed % WORKLOADS.length]);
}
