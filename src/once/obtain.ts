// One process's way to a value that is not cached: it computes it, or waits for whoever does.
import { onAbort } from "../support/abort.ts";
import { expect } from "../support/check.ts";
import { LockStoreError, messageToKeep } from "../support/errors.ts";
import { toWholeJson } from "../support/json.ts";
import { DAY, ignore, now, sleep } from "../support/time.ts";
import { type LockBusyError, LockLostError } from "../lock/errors.ts";
import { keepAlive } from "../lock/events.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import { idOf, type Step } from "../lock/store/protocol.ts";
import { contend, type TryLock } from "../lock/waiting/contend.ts";
import type { Progress } from "../lock/waiting/wait_loop.ts";
import type { Acquaintance, Announcement, Found, Outcome, Value, Verdict } from "./cached_value.ts";
import { type Answer, type Moment, NEVER, type OnceCall, thisMoment } from "./call.ts";
import type { Flight } from "./flight.ts";

/** The right to compute a value, or to refresh one that the caller takes stale. */
interface Turn {
  status: "compute" | "refresh";
  lease: HeldLease;
  /** When the lease was asked for. */
  askedAt: Moment;
  previousJson: string;
  /** The last computation before this one. */
  known: string;
  refused?: Value;
}

type Result = Answer | Turn | { status: "busy"; error: LockBusyError };

type Computed =
  | { status: "computed"; json: string; asOf: Moment }
  | { status: "threw"; error: unknown; asOf: Moment; keptMessage?: string };

/** `waited` is what the caller knows from a wait that it has shared. */
export async function obtain(call: OnceCall, flight: Flight<Answer>, waited: Acquaintance = {}): Promise<Answer> {
  const result = await new Search(call, flight, waited).run();
  switch (result.status) {
    case "busy":
      call.engine.emitter([call.cached.lockKey], call.settings)({ type: "busy", error: result.error });
      throw result.error;
    case "refresh":
      keepAlive(call.settings.waitUntil, refresh(call, result));
      return { status: "value", value: { json: result.previousJson, age: "stale" }, asOf: result.askedAt };
    case "compute":
      return await computeForAll(call, flight, result);
    default:
      return result;
  }
}

async function computeForAll(call: OnceCall, flight: Flight<Answer>, turn: Turn): Promise<Answer> {
  const { lease, known, refused } = turn;
  const { meta } = call.settings;
  flight.slowDown({ fence: lease.fence, meta: meta && JSON.parse(JSON.stringify(meta)), age: 0 });
  const stopWatching = onAbort(lease.lossSignal, () => flight.end({ status: "abandoned" }));
  const computed = await computeAndStore(call, turn).finally(stopWatching);
  const shared = { asOf: computed.asOf, waited: { known, awaited: idOf(lease.token) } };
  if (computed.status === "computed") return { status: "value", value: { json: computed.json, age: "new" }, ...shared };

  // The error itself is for this caller alone, even if it is a store error.
  const message = computed.keptMessage;
  if (message === undefined) flight.end({ status: "abandoned" });
  else flight.end({ status: "landed", value: { status: "failure", message, refused, ...shared } });
  throw computed.error;
}

/** A failure is an event. The old value then stays, and the next try is a tenth of `stale` later: 1 to 30 s. */
async function refresh(call: OnceCall, turn: Turn): Promise<void> {
  // The caller gets its stale value before a slow start of the computation can hold it up.
  await sleep(0);
  const computed = await computeAndStore(call, turn, Math.ceil(Math.min(Math.max(call.stale / 10, 1_000), 30_000)));
  if (computed.status === "threw") turn.lease.report(computed.error);
}

/** The release stores the value, which the caller gets even if that fails. A failure puts off a refresh by `restFor`. */
async function computeAndStore(call: OnceCall, turn: Turn, restFor?: number): Promise<Computed> {
  const { cached, stale, keepError, settings: { signal } } = call;
  const { lease, previousJson } = turn;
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
    const { asOf } = await release(turn, cached.giveUp(restFor, failure));
    return { status: "threw", error, asOf, keptMessage: failure?.message };
  }

  const storing = cached.store(json, { keep: Math.ceil(Math.max(Math.min(keep, 365 * DAY), 0)), stale });
  if (!storing) lease.report(new RangeError("the computed value is larger than 7 MiB, so it is not cached"));
  const { asOf, isLost } = await release(turn, storing ?? cached.giveUp(restFor));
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
async function release({ lease, askedAt }: Turn, step: Step): Promise<{ asOf: Moment; isLost: boolean }> {
  const sentAt = thisMoment();
  const released = await lease.end(step).catch(ignore);
  if (!released) return { asOf: askedAt, isLost: false };
  return { asOf: released.outcome ? sentAt : NEVER, isLost: !released.held };
}

/** Asks the store until it has an answer, or gives this caller its turn to compute. */
class Search {
  /** When the lease in the way would have expired, as last seen. */
  #expiresAt = 0;
  /** When the request was sent that last found the awaited computation running, and not forgotten. */
  #awaitedAsOf = NEVER;
  #refused?: Value;
  /** The answer that a wake-up has brought. */
  #pushed?: Progress<Result>;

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
    const { database, key } = this.call.cached;
    try {
      // A wake-up brings no sync token, which the client needs in order to see what the computation wrote.
      const pushed = this.#pushed;
      if (pushed) await database.rest.catchUp({ key, signal });
      const progress = pushed ?? await this.#look(signal) ?? await this.#try(tryLock, signal);
      this.flight.storeError = undefined;
      return progress;
    } catch (error) {
      if (error instanceof LockStoreError) this.flight.storeError = error;
      throw error;
    }
  }

  /** Any other computation's value may be from before a `forget`, or from another database of the same server. */
  #read({ news }: Announcement): Progress<Result> {
    if (news && news.id === this.caller.awaited && news.id !== this.caller.known) {
      this.#pushed = this.#consider(news, this.#awaitedAsOf);
    }
    return this.#pushed && !this.call.cached.database.rest.reader ? this.#pushed : { status: "waiting", due: 0 };
  }

  /** A look is cheaper than a try, and will do until the lease in the way may have expired, or while the store fails. */
  async #look(signal?: AbortSignal): Promise<Progress<Result> | undefined> {
    if (now() >= this.call.end || now() >= this.#expiresAt && !this.flight.storeError) return;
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
    if (tried.status === "granted") return { status: "done", result: await this.#turn(tried.lease, askedAt, outcome) };
    const progress = outcome.text !== undefined && this.#consider(outcome, askedAt);
    if (progress) return progress;
    if (now() >= end) return { status: "done", result: tried };
    this.caller = { ...this.caller, known: outcome.id, awaited: outcome.running };
    this.#awaitedAsOf = askedAt;
    this.#expiresAt = now() + tried.error.retryAfter;
    this.flight.slowDown(tried.error.holder);
    return { status: "waiting", due: tried.error.retryAfter };
  }

  async #turn(lease: HeldLease, askedAt: Moment, outcome: Outcome): Promise<Turn | Answer> {
    const old = outcome.text === undefined ? undefined : this.call.cached.decode(outcome);
    const turn = { lease, askedAt, previousJson: old?.json ?? "", known: outcome.id };
    if (!old || !this.call.accepts(old)) return { status: "compute", ...turn, refused: this.#refused ?? old };
    if (old.age === "stale") return { status: "refresh", ...turn };
    // An earlier release has stored it, and left no note.
    await lease.end(this.call.cached.giveUp()).catch(ignore);
    return { status: "value", value: old, asOf: askedAt };
  }

  #consider(found: Found, asOf: Moment): Progress<Result> | undefined {
    const value = this.call.cached.decode(found);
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
}
