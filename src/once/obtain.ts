// One process's way to a value that is not cached: it computes it, or waits for whoever does.
import { onAbort } from "../support/abort.ts";
import { LockStoreError } from "../support/errors.ts";
import type { LockBusyError } from "../lock/errors.ts";
import { ignore, now } from "../support/time.ts";
import { keepAlive } from "../lock/events.ts";
import { idOf } from "../lock/store/protocol.ts";
import { contend, type TryLock } from "../lock/waiting/contend.ts";
import type { Progress } from "../lock/waiting/wait_loop.ts";
import type { Acquaintance, Announcement, Found, Outcome, Verdict } from "./cached_value.ts";
import type { Answer, OnceCall, Value } from "./call.ts";
import { type Computation, computeAndStore, refreshInBackground } from "./compute.ts";
import type { Flight } from "./flight.ts";
import { type Moment, NEVER, thisMoment } from "./moment.ts";

/** `known` is the last computation before this one. */
type Turn = { status: "granted"; computation: Computation; known: string; refused?: Value };
type Result =
  | Answer
  | Turn
  | { status: "refresh"; computation: Computation }
  | { status: "busy"; error: LockBusyError };

/** `waited` is what the caller knows from a wait that it has shared. */
export async function obtain(call: OnceCall, flight: Flight<Answer>, waited: Acquaintance = {}): Promise<Answer> {
  const result = await new Search(call, flight, waited).run();
  switch (result.status) {
    case "busy":
      call.engine.emitter([call.cached.lockKey], call.settings)({ type: "busy", error: result.error });
      throw result.error;
    case "refresh": {
      const { previousJson, askedAt } = result.computation;
      refreshInBackground(call, result.computation);
      return { status: "value", value: { json: previousJson, age: "stale" }, asOf: askedAt };
    }
    case "granted":
      return await computeForAll(call, flight, result);
    default:
      return result;
  }
}

async function computeForAll(call: OnceCall, flight: Flight<Answer>, turn: Turn): Promise<Answer> {
  const { computation, known, refused } = turn;
  const { meta } = call.settings;
  flight.slowDown({ fence: computation.lease.fence, meta: meta && JSON.parse(JSON.stringify(meta)), age: 0 });
  const stopWatching = onAbort(computation.lease.lossSignal, () => flight.end({ status: "abandoned" }));
  const computed = await computeAndStore(call, computation).finally(stopWatching);
  const shared = { asOf: computed.asOf, waited: { known, awaited: idOf(computation.lease.token) } };
  if (computed.status === "computed") return { status: "value", value: { json: computed.json, age: "new" }, ...shared };

  // The error itself is for this caller alone, even if it is a store error.
  const message = computed.keptMessage;
  if (message === undefined) flight.end({ status: "abandoned" });
  else flight.end({ status: "landed", value: { status: "failure", message, refused, ...shared } });
  throw computed.error;
}

/** Asks the store until it has an answer, or gives this caller its turn to compute. */
class Search {
  /** When the lease in the way would have expired, as last seen. */
  #expiresAt = 0;
  /** When the request was sent that last found the awaited computation running, and not forgotten. */
  #awaitedAsOf = NEVER;
  #refused?: Value;

  constructor(private call: OnceCall, private flight: Flight<Answer>, private caller: Acquaintance) {}

  run(): Promise<Result> {
    const { engine, cached, settings, end } = this.call;
    return contend<Announcement, Result>(engine, cached.lockKey, settings, {
      end,
      source: cached.announcements(),
      ask: (tryLock, signal) => this.#ask(tryLock, signal),
      read: (announcement) => this.#read(announcement),
    });
  }

  async #ask(tryLock: TryLock, signal?: AbortSignal): Promise<Progress<Result>> {
    try {
      const progress = await this.#look(signal) ?? await this.#try(tryLock, signal);
      this.flight.storeError = undefined;
      return progress;
    } catch (error) {
      if (error instanceof LockStoreError) this.flight.storeError = error;
      throw error;
    }
  }

  /** Any other computation's value may be from before a `forget`, or from another database of the same server. */
  #read({ news }: Announcement): Progress<Result> {
    const isAwaited = news && news.id === this.caller.awaited && news.id !== this.caller.known;
    return isAwaited && this.#consider(news, this.#awaitedAsOf) || { status: "waiting", due: 0 };
  }

  /** A look is cheaper than a try, and will do until the lease in the way may have expired. */
  async #look(signal?: AbortSignal): Promise<Progress<Result> | undefined> {
    if (now() >= Math.min(this.#expiresAt, this.call.end)) return;
    const askedAt = thisMoment();
    const { news, mustWait } = await this.call.cached.look(this.caller, signal);
    if (news) return this.#consider(news, askedAt);
    if (mustWait) return { status: "waiting", due: this.#expiresAt - now() };
  }

  async #try(tryLock: TryLock, signal?: AbortSignal): Promise<Progress<Result>> {
    const { cached, stale, end, settings } = this.call;
    const askedAt = thisMoment();
    const tried = await tryLock<Outcome, Verdict>(cached.begin(this.caller, stale)).catch((error) => {
      // The try may have taken the key for a moment, and a lease that is given back unused wakes nobody.
      if (signal?.aborted) keepAlive(settings.waitUntil, cached.wakeWaiters().catch(ignore));
      throw error;
    });
    if (tried.status === "decided") {
      const { verdict } = tried;
      if (!("failure" in verdict)) return this.#consider(verdict, askedAt) ?? await this.#try(tryLock, signal);
      const failure = { message: JSON.parse(verdict.failure), refused: this.#refused };
      return { status: "done", result: { status: "failure", ...failure, asOf: askedAt, waited: this.#waited() } };
    }

    const { outcome } = tried;
    if (tried.status === "granted") {
      return { status: "done", result: await this.#granted({ lease: tried.lease, askedAt }, outcome) };
    }
    const progress = outcome.text !== undefined && this.#consider(outcome, askedAt);
    if (progress) return progress;
    if (now() >= end) return { status: "done", result: tried };
    this.caller = { ...this.caller, known: outcome.id, awaited: outcome.running };
    this.#awaitedAsOf = askedAt;
    this.#expiresAt = now() + tried.error.retryAfter;
    this.flight.slowDown(tried.error.holder);
    return { status: "waiting", due: tried.error.retryAfter };
  }

  async #granted(grant: Omit<Computation, "previousJson">, outcome: Outcome): Promise<Result> {
    const old = outcome.text === undefined ? undefined : this.#valueOf(outcome);
    const computation = { ...grant, previousJson: old?.json ?? "" };
    if (!old || !this.call.accepts(old)) {
      return { status: "granted", computation, known: outcome.id, refused: this.#refused ?? old };
    }
    if (old.age === "stale") return { status: "refresh", computation };
    // An earlier release has stored it, and left no note.
    await grant.lease.end(this.call.cached.giveUp()).catch(ignore);
    return { status: "value", value: old, asOf: grant.askedAt };
  }

  #consider(found: Found, asOf: Moment): Progress<Result> | undefined {
    const value = this.#valueOf(found);
    if (this.call.accepts(value)) {
      return { status: "done", result: { status: "value", value, asOf, waited: this.#waited() } };
    }
    this.caller = { ...this.caller, known: found.id, rejected: true };
    this.#refused = value;
  }

  /** Without this caller's refusal, which is its own. */
  #waited(): Acquaintance {
    return { known: this.caller.known, awaited: this.caller.awaited };
  }

  #valueOf(found: Found): Value {
    return { json: this.call.cached.jsonOf(found), age: found.age };
  }
}
