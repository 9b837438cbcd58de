import type { Fate, Link, StreamFate } from "./network.ts";
import type { Scene } from "./scene.ts";

export const FAULTS = ["loss", "repeats", "delays", "kills", "stale reads", "streams"] as const;
export type Fault = typeof FAULTS[number];

const FAILURES = ["cut before", "cut after", "hang before", "hang after", "502 before", "502 after"] as const;

/** Strikes a share of a link's requests with the given faults, for as long as `isOn`. */
export function bringFaults(
  { random }: Scene,
  link: Link,
  faults: readonly string[],
  rate: number,
  isOn: () => boolean,
) {
  const { chance, spread, pick, below } = random;
  const strikes = (fault: Fault, weight = 1) => isOn() && faults.includes(fault) && chance(rate * weight);
  // Jitter is no rare fault: each request takes up to 200 ms more each way, so requests overtake each other.
  const usual = () => below(isOn() && faults.includes("jitter") ? 200 : link.roundTrip / 8);
  link.fate = (): Fate => ({
    failure: strikes("loss") ? pick(FAILURES) : undefined,
    repeats: strikes("repeats", 2) ? Array.from({ length: 1 + below(3) }, () => spread(1, 300_000)) : [],
    outbound: strikes("delays") ? spread(1, 8_000) : usual(),
    inbound: strikes("delays") ? spread(1, 8_000) : usual(),
    killAfter: strikes("kills", 2) ? spread(1, 24) : undefined,
    lag: strikes("stale reads", 5) ? spread(10, 5_000) : undefined,
  });
  // A network that repeats a request tends to do so in a burst.
  const plain = link.fate;
  link.fate = (request) => {
    const fate = plain(request)!;
    return fate.repeats?.length && chance(0.5)
      ? { ...fate, repeats: [fate.repeats[0], fate.repeats[0] + below(500)] }
      : fate;
  };
  link.streamFate = (): StreamFate => ({
    failure: strikes("streams", 2) ? pick(["refused", "silent"] as const) : undefined,
    lasts: strikes("streams", 2) ? spread(1, 5_000) : undefined,
    delay: strikes("streams", 3) ? spread(1, 12_000) : 0,
  });
}
