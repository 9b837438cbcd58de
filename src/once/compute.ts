import { onAbort } from "../support/abort.ts";
import { expect } from "../support/check.ts";
import { LockLostError } from "../support/errors.ts";
import { toWholeJson } from "../support/json.ts";
import { keepAlive } from "../lock/events.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import { isTooLargeToCache } from "./cached_value.ts";
import { DAY, ignore } from "../support/time.ts";
import type { OnceCall, Value } from "./call.ts";

/**
 * Computes the value under the lease, and stores it with the release. The caller gets it even if the store does not.
 * `onWorthless` is called when nobody else should be given it.
 */
export async function computeAndStore(
  call: OnceCall,
  lease: HeldLease,
  previousJson: string,
  onWorthless: () => void,
  restFor?: number,
): Promise<Value> {
  const { cached, stale } = call;
  const stopWatching = onAbort(lease.signal, onWorthless);
  let json: string;
  let keep: number;
  try {
    json = toWholeJson("the computed value", await call.compute(lease, previousJson));
    keep = call.keepFor(json);
    expect(typeof keep === "number" && !Number.isNaN(keep), "what keep gives", "a number of milliseconds");
    lease.throwIfLost();
  } catch (error) {
    await lease.end(cached.giveUp(restFor)).catch(ignore);
    onWorthless();
    throw error;
  } finally {
    stopWatching();
  }

  if (isTooLargeToCache(json)) {
    lease.report(new RangeError("the computed value is larger than 7 MiB, so it is not cached"));
    await lease.end(cached.giveUp(restFor)).catch(ignore);
    return { json, age: "new" };
  }
  const released = await lease.end(
    cached.store(json, { keep: Math.ceil(Math.max(Math.min(keep, 365 * DAY), 0)), stale }),
  ).catch(ignore);
  if (released && released.outcome !== "stored") onWorthless();
  if (released && !released.held) throw lease.loss ?? new LockLostError(lease.key, "the store no longer has it");
  return { json, age: "new" };
}

/** A failure is an event. The old value then stays, and the next try is a tenth of `stale` later: 1 to 30 s. */
export function refreshInBackground(call: OnceCall, lease: HeldLease, previousJson: string): void {
  const restFor = Math.ceil(Math.min(Math.max(call.stale / 10, 1_000), 30_000));
  // The caller gets its stale value before a slow start of the computation can hold it up.
  const refreshed = new Promise((resolve) => setTimeout(resolve))
    .then(() => computeAndStore(call, lease, previousJson, ignore, restFor));
  keepAlive(call.settings.waitUntil, refreshed.catch((error) => lease.report(error)));
}
