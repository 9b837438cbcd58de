// One process's way to a value that is not cached: it computes it, or waits for whoever does.
import type { LockBusyError } from "../support/errors.ts";
import { contend, type TryLock } from "../lock/waiting/contend.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import type { Progress } from "../lock/waiting/wait_loop.ts";
import type { Acquaintance, Announcement, Found } from "./cached_value.ts";
import { ignore, now } from "../support/time.ts";
import type { OnceCall, Value } from "./call.ts";
import { computeAndStore, refreshInBackground } from "./compute.ts";
import type { Flight } from "./flight.ts";

type Result =
  | { status: "found"; value: Value }
  | { status: "granted"; lease: HeldLease; old?: Value }
  | { status: "busy"; error: LockBusyError };

export async function obtain(call: OnceCall, flight: Flight<Value>): Promise<Value> {
  const result = await awaitValueOrTurn(call, flight);
  if (result.status === "found") return result.value;
  if (result.status === "busy") {
    call.engine.emitter([call.cached.lockKey], call.settings)({ type: "busy", error: result.error });
    throw result.error;
  }
  const { lease, old } = result;
  if (old?.age === "stale") {
    refreshInBackground(call, lease, old.json);
    return old;
  }
  flight.slowDown();
  return await computeAndStore(call, lease, old?.json ?? "", () => flight.end({ status: "abandoned" }));
}

function awaitValueOrTurn(call: OnceCall, flight: Flight<Value>): Promise<Result> {
  const { engine, cached, settings, end, stale } = call;
  let caller: Acquaintance = {};
  /** When the computation's lease would have expired, as last seen. */
  let expiresAt = 0;

  const valueOf = (found: Found): Value => ({ json: cached.jsonOf(found), age: found.age });
  const consider = (found: Found): Progress<Result> | undefined => {
    if (call.accepts(valueOf(found))) return { status: "done", result: { status: "found", value: valueOf(found) } };
    caller = { known: found.id, rejected: true };
  };

  const granted = async (lease: HeldLease, found?: Found): Promise<Result> => {
    const old = found && valueOf(found);
    if (!old || !call.accepts(old)) return { status: "granted", lease, old: old && { ...old, age: "expired" } };
    if (old.age === "stale") return { status: "granted", lease, old };
    // An earlier release has stored it, and left no note.
    await lease.end(cached.giveUp()).catch(ignore);
    return { status: "found", value: old };
  };

  const ask = async (tryLock: TryLock, signal?: AbortSignal): Promise<Progress<Result>> => {
    if (now() < Math.min(expiresAt, end)) {
      const { news, isTaken } = await cached.look(caller, signal);
      const progress = news && consider(news);
      if (progress || isTaken) return progress ?? { status: "waiting", due: expiresAt - now() };
    }
    while (true) {
      const tried = await tryLock<Found | { id: string; text?: undefined }, Found>(cached.begin(caller, stale));
      const seen = tried.status === "decided" ? tried.verdict : tried.outcome;
      const found = seen.text === undefined ? undefined : seen;
      if (tried.status === "granted") return { status: "done", result: await granted(tried.lease, found) };
      const progress = found && consider(found);
      if (progress) return progress;
      if (tried.status === "decided") continue;
      if (now() >= end) return { status: "done", result: tried };
      caller = { ...caller, known: seen.id };
      expiresAt = now() + tried.error.retryAfter;
      flight.slowDown();
      return { status: "waiting", due: tried.error.retryAfter };
    }
  };

  return contend<Announcement, Result>(engine, cached.lockKey, settings, {
    end,
    source: cached.announcements(),
    ask,
    read: ({ name, news }) =>
      name === cached.name && news!.id !== caller.known && consider(news!) || { status: "waiting", due: 0 },
  });
}
