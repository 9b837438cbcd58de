import { type Plan, planFor } from "./plan.ts";

const PLAIN: Partial<Plan> = {
  features: [],
  upsets: [],
  rate: 0.08,
  processes: 4,
  callers: 5,
  keys: 1,
  roundTrips: [300, 300, 300, 300],
  ttls: [10_000],
  workers: false,
  syncTokens: false,
};

/** Faults of the released commit: the promise that each breaks, the runs in which to look, and the seed to begin at. */
export const KNOWN_FAULTS: { name: string; promise: string; focus: Partial<Plan>; seed: number }[] = [{
  name: "a term that is shortened after it was announced",
  promise: "never two holders",
  focus: { features: ["owners"], ttls: [2_000, 60_000], callers: 8 },
  seed: 0,
}, {
  name: "a release that is killed",
  promise: "never two holders",
  focus: { features: ["readers"], upsets: ["kills"], keys: 2 },
  seed: 9,
}, {
  name: "late copies of a heartbeat",
  promise: "late requests are harmless",
  focus: { upsets: ["repeats"], ttls: [600_000] },
  seed: 0,
}, {
  name: "an owner's fence after a hold on more keys",
  promise: "fences rise",
  focus: { features: ["owners", "several keys"], keys: 2, roundTrips: [5, 5, 5, 5], callers: 8 },
  seed: 3,
}, {
  name: "a fence after the store's clock steps back",
  promise: "fences rise",
  focus: { upsets: ["clock steps"], callers: 2, callsEach: 100, processes: 1 },
  seed: 25,
}, {
  name: "a hand-over on a slow network",
  promise: "a lease that renews is not lost",
  focus: { ttls: [60_000], roundTrips: [2_000, 2_000, 2_000, 2_000] },
  seed: 0,
}];

export function focusedPlan(seed: number, focus: Partial<Plan>): Plan {
  return { ...planFor(seed), ...PLAIN, tuning: {}, ...focus };
}
