// What the callers of one key in one process share: a read, a wait or computation, and a call of `onStoreError`.
import type { LockStoreError } from "../support/errors.ts";
import { LockBusyError } from "../lock/errors.ts";
import { perScope } from "../redis/scope.ts";
import type { Acquaintance, CachedValue, Found } from "./cached_value.ts";
import type { Answer, OnceCall } from "./call.ts";
import { Flight } from "./flight.ts";
import { type Moment, thisMoment } from "./moment.ts";
import { obtain } from "./obtain.ts";

type Fallback = { json: string } | { error: unknown };

const readsOf = perScope<Flight<{ found?: Found; asOf: Moment }>>();
const missesOf = perScope<Flight<Answer>>();
const fallbacksOf = perScope<Flight<Fallback>>();
/** On Workers, those who share a store error hear of it one by one, perhaps after its fallback has ended. */
const fallbackFor = new WeakMap<LockStoreError, Flight<Fallback>>();

/** One read is in flight at a time. Those who come during it share the next, unless it finds nothing. */
export async function readTogether(call: OnceCall): Promise<Found | undefined> {
  const { cached, began, settings: { signal } } = call;
  const reads = readsOf(cached.database);
  for (let flight; (flight = reads.get(cached.name));) {
    const landing = await flight.follow(call);
    if (landing?.status === "failed") throw landing.error;
    if (landing?.status === "landed" && (!landing.value.found || landing.value.asOf > began)) {
      return landing.value.found;
    }
  }
  const read = async () => {
    // Calls that are made together all begin before the read does.
    await Promise.resolve();
    return { asOf: thisMoment(), found: await cached.read(signal) };
  };
  return (await new Flight(reads, cached.name).lead(read)).found;
}

/** Those who came too late for a flight's answer share one more flight, which asks the store whether it still holds. */
export async function obtainTogether(call: OnceCall): Promise<Answer> {
  const { cached, end, maxWaiters } = call;
  const misses = missesOf(cached.database);
  let waited: Acquaintance | undefined;
  while (true) {
    // Callers share a flight only if the store would tell them the same.
    const name = JSON.stringify([cached.name, call.stale, waited]);
    const followed = misses.get(name);
    if (!followed) {
      const flight = new Flight(misses, name);
      return await flight.lead(() => obtain(call, flight, waited));
    }
    const landing = await followed.follow(call, followed.size < maxWaiters ? end : 0);
    if (!landing) throw followed.storeError ?? busy(call, followed);
    if (landing.status === "failed") throw landing.error;
    if (landing.status === "abandoned") continue;
    const answer = landing.value;
    if (answer.asOf > call.began && suits(answer, call)) return answer;
    waited = answer.waited;
  }
}

function suits(answer: Answer, { accepts }: OnceCall): boolean {
  return answer.status === "value" ? accepts(answer.value) : !answer.refused || !accepts(answer.refused);
}

function busy({ engine, cached, settings }: OnceCall, { size, holder }: Flight<Answer>): LockBusyError {
  const error = new LockBusyError(cached.lockKey, { retryAfter: 1_000, holders: 1, waiters: size, holder });
  engine.emitter([cached.lockKey], settings)({ type: "busy", error });
  return error;
}

/** Followers get the leader's JSON, or its error. */
export async function fallBackTogether(
  call: OnceCall,
  cause: LockStoreError,
  fallBack: () => Promise<string>,
): Promise<string> {
  const { cached } = call;
  const fallbacks = fallbacksOf(cached.database);
  let followed = fallbackFor.get(cause) ?? fallbacks.get(cached.name);
  for (; followed; followed = fallbacks.get(cached.name)) {
    fallbackFor.set(cause, followed);
    const landing = await followed.follow(call);
    if (landing?.status === "landed") return jsonOf(landing.value);
  }
  const flight = new Flight(fallbacks, cached.name);
  fallbackFor.set(cause, flight);
  return jsonOf(await flight.lead(() => fallBack().then((json) => ({ json }), (error) => ({ error }))));
}

function jsonOf(fallback: Fallback): string {
  if ("error" in fallback) throw fallback.error;
  return fallback.json;
}

/** The store knows nothing of a fallback, so this is how one hears of a `forget`. */
export function forgetFallback(cached: CachedValue): void {
  fallbacksOf(cached.database).get(cached.name)?.end({ status: "abandoned" });
}
