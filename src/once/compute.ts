import { expect } from "../support/check.ts";
import { messageToKeep } from "../support/errors.ts";
import { LockLostError } from "../lock/errors.ts";
import { toWholeJson } from "../support/json.ts";
import { DAY, ignore } from "../support/time.ts";
import { keepAlive } from "../lock/events.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import type { Step } from "../lock/store/protocol.ts";
import { isTooLargeToCache } from "./cached_value.ts";
import type { OnceCall } from "./call.ts";
import { type Moment, NEVER, thisMoment } from "./moment.ts";

/** The right to compute a value. */
export interface Computation {
  lease: HeldLease;
  /** When the lease was asked for. */
  askedAt: Moment;
  previousJson: string;
  /** How long a failure puts off the next refresh. */
  restFor?: number;
}

export type Computed =
  | { status: "computed"; json: string; asOf: Moment }
  | { status: "threw"; error: unknown; asOf: Moment; keptMessage?: string };

/** Computes the value under the lease, and stores it with the release. The caller gets it even if storing fails. */
export async function computeAndStore(call: OnceCall, computation: Computation): Promise<Computed> {
  const { cached, stale, keepError, settings: { signal } } = call;
  const { lease, previousJson, restFor } = computation;
  let json: string;
  let keep: number;
  try {
    json = toWholeJson("the computed value", await call.compute(lease, previousJson));
    keep = call.keepFor(json);
    expect(typeof keep === "number" && !Number.isNaN(keep), "what keep gives", "a number of milliseconds");
    lease.throwIfLost();
  } catch (error) {
    // A lost lease and a caller that left say nothing about the source.
    const isKept = keepError > 0 && !lease.loss && !comesFromAbort(error, signal);
    const failure = isKept ? { keepError, message: messageToKeep(error) } : undefined;
    const { asOf } = await release(computation, cached.giveUp(restFor, failure));
    return { status: "threw", error, asOf, keptMessage: failure?.message };
  }

  const isTooLarge = isTooLargeToCache(json);
  if (isTooLarge) lease.report(new RangeError("the computed value is larger than 7 MiB, so it is not cached"));
  const terms = { keep: Math.ceil(Math.max(Math.min(keep, 365 * DAY), 0)), stale };
  const { asOf, isLost } = await release(computation, isTooLarge ? cached.giveUp(restFor) : cached.store(json, terms));
  if (!isLost) return { status: "computed", json, asOf };
  return { status: "threw", error: lease.loss ?? new LockLostError(lease.key, "the store no longer has it"), asOf };
}

/** `fetch` throws the signal's reason. Node's own functions and many clients throw an error of their own for it. */
function comesFromAbort(error: unknown, signal?: AbortSignal): boolean {
  if (!signal?.aborted) return false;
  const { name, cause } = Object(error);
  return error === signal.reason || cause === signal.reason || name === "AbortError";
}

/** Without a reply, the result may have been forgotten at any time since the grant. */
async function release({ lease, askedAt }: Computation, step: Step): Promise<{ asOf: Moment; isLost: boolean }> {
  const sentAt = thisMoment();
  const released = await lease.end(step).catch(ignore);
  if (!released) return { asOf: askedAt, isLost: false };
  return { asOf: released.outcome ? sentAt : NEVER, isLost: !released.held };
}

/** A failure is an event. The old value then stays, and the next try is a tenth of `stale` later: 1 to 30 s. */
export function refreshInBackground(call: OnceCall, computation: Computation): void {
  const restFor = Math.ceil(Math.min(Math.max(call.stale / 10, 1_000), 30_000));
  const refresh = async () => {
    // The caller gets its stale value before a slow start of the computation can hold it up.
    await new Promise((resolve) => setTimeout(resolve));
    const computed = await computeAndStore(call, { ...computation, restFor });
    if (computed.status === "threw") computation.lease.report(computed.error);
  };
  keepAlive(call.settings.waitUntil, refresh());
}
