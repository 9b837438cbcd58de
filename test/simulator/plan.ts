import { seeded } from "../support/random.ts";
import type { Tuning } from "./store.ts";
import { FAULTS } from "./weather.ts";

const DAY = 86_400_000;
const FEATURES = [
  "readers",
  "semaphores",
  "several keys",
  "pools",
  "owners",
  "extend",
  "cooldown",
  "maxHold",
  "resume",
  "force",
  "unfair",
  "cancel",
  "no renewal",
  "local turns",
  "no push",
] as const;
const UPSETS = [...FAULTS, "pauses", "deaths", "clock steps"] as const;

export type Feature = typeof FEATURES[number];
export type Upset = typeof UPSETS[number] | "jitter";

/** What one run is made of. Each run leaves some features and faults out, so that the rest meet more often. */
export interface Plan {
  features: Feature[];
  upsets: Upset[];
  /** The share of requests that each fault strikes. */
  rate: number;
  processes: number;
  /** How many of them run the released code. */
  releasedProcesses: number;
  callers: number;
  callsEach: number;
  keys: number;
  roundTrips: number[];
  ttls: number[];
  tuning: Tuning;
  workers: boolean;
  syncTokens: boolean;
  /** More than one make a quorum. */
  stores: number;
}

export function planFor(seed: number): Plan {
  const { chance, pick, spread, below } = seeded(~seed);
  const some = <T>(items: readonly T[], share: number) => items.filter(() => chance(share));
  const slowest = pick([5, 50, 50, 300, 300, 3_000]);
  const crowds: Tuning[] = [{}, { SMALL: below(4), BATCH: pick([2, 4, 64]), CONVERSIONS: pick([1, 2]) }];
  const plan: Plan = {
    features: some(FEATURES, pick([0.25, 0.5, 1])),
    upsets: some(UPSETS, pick([0, 0.3, 0.6, 1])),
    rate: pick([0.01, 0.03, 0.08]),
    processes: 1 + below(4),
    releasedProcesses: 0,
    callers: spread(2, 10),
    callsEach: 20,
    keys: 1 + below(3),
    roundTrips: Array.from({ length: 4 }, () => spread(Math.max(1, slowest / 5), slowest)),
    ttls: [10_000, ...some([100, 400, 2_000, 2_000, 10_000, 60_000, 600_000, 3 * DAY], 0.5)],
    tuning: { ...pick(crowds), FAST_PATHS: chance(0.8) },
    workers: chance(0.2),
    syncTokens: false,
    stores: 1,
  };
  if (chance(0.3)) plan.upsets.push("jitter");
  plan.syncTokens = chance(0.5);
  return plan;
}
