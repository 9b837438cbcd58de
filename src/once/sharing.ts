// What the callers of one key in one process share: a read, a wait or computation, and a call of `onStoreError`.
// A caller whose client has a sync token goes on only after a reply to that client, or it might read from a replica that
// lacks what the computation wrote.
import type { LockStoreError } from "../support/errors.ts";
import { LockBusyError } from "../lock/errors.ts";
import { perScope } from "../redis/knowledge.ts";
import type { Acquaintance, CachedValue, Found } from "./cached_value.ts";
import { type Answer, type Moment, type OnceCall, thisMoment } from "./call.ts";
import { Flight } from "./flight.ts";
import { obtain } from "./obtain.ts";

const readsOf = perScope<Flight<{ found?: Found; asOf: Moment }>>();
const missesOf = perScope<Flight<Answer>>();
const fallbacksOf = perScope<Flight<string>>();
/** On Workers, those who share a store error hear of it one by one, perhaps after its fallback has ended. */
const fallbackFor = new WeakMap<LockStoreError, Flight<string>>();

/** One read is in flight at a time. Those who come during it share the next, unless it finds nothing. */
export async function readTogether(call: OnceCall, scope = call.cached.database.scope): Promise<Found | undefined> {
  const { cached, began, settings: { signal } } = call;
  const { reader } = cached.database.rest;
  const reads = readsOf({ scope });
  for (let flight; (flight = reads.get(cached.name));) {
    const landing = await flight.follow(call);
    if (landing?.status === "failed") throw landing.error;
    if (landing?.status !== "landed") continue;
    const { found, asOf } = landing.value;
    if (found && reader && reader !== flight.reader) return await readTogether(call, reader);
    if (!found || asOf > began) return found;
  }
  const read = async () => {
    // Calls that are made together all begin before the read does.
    await Promise.resolve();
    return { asOf: thisMoment(), found: await cached.read(signal) };
  };
  return (await new Flight(reads, cached.name, reader).lead(read)).found;
}

/** Those who came too late for a flight's answer share one more flight, which asks the store whether it still holds. */
export async function obtainTogether(call: OnceCall): Promise<Answer> {
  const { cached, end, maxWaiters, settings: { signal } } = call;
  const { rest } = cached.database;
  const misses = missesOf(cached.database);
  let waited: Acquaintance | undefined;
  while (true) {
    // Callers share a flight only if the store would tell them the same.
    const name = JSON.stringify([cached.name, call.stale, waited]);
    const followed = misses.get(name);
    if (!followed) {
      const flight = new Flight(misses, name, rest.reader);
      return await flight.lead(() => obtain(call, flight, waited));
    }
    const landing = await followed.follow(call, followed.size < maxWaiters ? end : 0);
    if (!landing) throw followed.storeError ?? busy(call, followed);
    if (landing.status === "failed") throw landing.error;
    if (landing.status === "abandoned") continue;
    const answer = landing.value;
    waited = answer.waited;
    if (answer.asOf <= call.began || !suits(answer, call)) continue;
    if (rest.reader !== followed.reader) await rest.catchUp({ key: cached.key, signal });
    return answer;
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
    if (landing?.status === "failed") throw landing.error;
    if (landing?.status === "landed") return landing.value;
  }
  const flight = new Flight(fallbacks, cached.name);
  fallbackFor.set(cause, flight);
  return await flight.lead(fallBack, () => true);
}

/** The store knows nothing of a fallback, so this is how one hears of a `forget`. */
export function forgetFallback(cached: CachedValue): void {
  fallbacksOf(cached.database).get(cached.name)?.end({ status: "abandoned" });
}
