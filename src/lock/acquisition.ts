import { isLockedOut } from "../redis/failure.ts";
import { LockError, LockStoreError } from "../support/errors.ts";
import { toJson } from "../support/json.ts";
import { ignore, jitter, now, sleep, stamp, within } from "../support/time.ts";
import { LockBusyError, LockDeadlockError, LockInterruptedError } from "./errors.ts";
import { type Emit, keepAlive } from "./events.ts";
import { HeldLease } from "./held_lease.ts";
import type { Settings } from "./options.ts";
import { insist } from "./retry.ts";
import type { HeldGrant } from "./store/grant.ts";
import {
  type Busy,
  type Ending,
  type Grant,
  HARMLESS_TTL,
  type LockRequest,
  type Step,
  type Store,
  UNLIMITED,
} from "./store/protocol.ts";
import type { LocalTurn } from "./waiting/local_turn.ts";
import { waitFor } from "./waiting/wait_loop.ts";
import { type Place, type Result, Waiter } from "./waiting/waiter.ts";

/** How long a failed or cancelled call waits to hear that it has left the queue. */
const FAREWELL = 1_000;
/** How many tokens of one call may be spoilt. */
const MOST_SPOILT = 3;
/** Scripts print 14 digits, so a `maxHold` of decades counts as none. */
const LONGEST_MAX_HOLD = 1e12;
const LONGEST_LABEL = 200;

/** Called when a call really has to wait. It may give one more signal that cancels the wait. */
export type OnQueued = () => AbortSignal | undefined;

/** How a call ended. `outcome` and `verdict` come from its step, if it has one. */
export type Acquired<Outcome = unknown, Verdict = unknown> =
  | { status: "granted"; lease: HeldLease; outcome: Outcome }
  | { status: "busy"; error: LockBusyError; outcome: Outcome }
  | { status: "decided"; verdict: Verdict };

export interface Extras {
  /** How many of the keys to take. Default: all. */
  count?: number;
  /** How many of those are the last keys, and not a choice. */
  also?: number;
  onQueued?: OnQueued;
  /** Only for a call that does not queue, since a hand-over would pass the step by. */
  step?: Step;
}

/** What the store is asked for, given a call's settings. */
export function toRequest(
  keys: string[],
  settings: Settings,
  { count = keys.length, also = 0, step }: Extras,
): LockRequest {
  const { ttl, limit, permits, mode, owner, reentry, renew, maxHold, meta, fair, nested, localTurns } = settings;
  const isGroup = keys.length > 1;
  const isMixed = also > 0 && count < keys.length;
  const takesTurns = localTurns > 1;
  return {
    keys,
    ask: {
      ttl: Math.ceil(ttl),
      limit: Math.min(limit, UNLIMITED),
      permits,
      shared: mode === "shared" || undefined,
      owner,
      reentry: owner ? reentry ?? "join" : undefined,
      fixed: owner && !renew ? true : undefined,
      // Each turn has a `maxHold` of its own, which the process enforces.
      maxHold: maxHold < LONGEST_MAX_HOLD && !takesTurns ? Math.ceil(maxHold) : undefined,
      meta: meta === undefined ? meta : toJson("meta", meta),
      label: settings.label && [...settings.label].slice(0, LONGEST_LABEL).join("").replace(/\p{Cs}/gu, "?"),
      group: isGroup || undefined,
      size: isGroup && !isMixed ? keys.length : undefined,
      count: isGroup ? count : undefined,
      also: isMixed ? also : undefined,
      grace: settings.interruptible ? Math.ceil(settings.grace) : undefined,
      supersedes: settings.supersede || undefined,
      passes: !fair ? "all" : nested ? "groups" : undefined,
      within: settings.within,
      turns: takesTurns ? localTurns : undefined,
    },
    maxWaiters: Math.min(settings.maxWaiters, UNLIMITED),
    step,
  };
}

/** One call, from its first request to its lease. */
export class Acquisition {
  /** When to give up, by `now()`. */
  #end: number;
  #place: Place;
  /** What cancels the wait. Set once the call has had to wait. */
  #signals?: (AbortSignal | undefined)[];
  /** Of the request that ended the call. */
  #roundTrip = 0;

  constructor(
    private store: Store,
    private request: LockRequest,
    private settings: Settings,
    private emit: Emit,
    private turn?: LocalTurn,
    private onQueued?: OnQueued,
  ) {
    this.#end = now() + settings.wait;
    this.#place = turn?.place ?? {};
  }

  /** Runs the call, and reports it to the listeners. */
  async run(): Promise<Acquired> {
    const { settings, emit, turn } = this;
    try {
      settings.signal?.throwIfAborted();
      const local = turn && await turn.wait(this.#end, () => this.#onWait());
      const acquired = this.#conclude(local ?? await this.#waitForGrant());
      if (acquired.status !== "granted") turn?.leave();
      if (acquired.status === "busy" && !settings.probe) emit({ type: "busy", error: acquired.error });
      return acquired;
    } catch (error) {
      turn?.leave();
      // The reason of a signal that cancels the wait may be another lease's interruption.
      const isOwn = error instanceof LockInterruptedError && error !== settings.signal?.reason;
      if (isOwn) emit({ type: "interrupted", error, reason: error.reason });
      else if (error instanceof LockError && !(error instanceof LockInterruptedError)) {
        emit({ type: "error", during: "acquire", error });
      } else emit({ type: "cancelled" });
      throw error;
    }
  }

  #onWait(): (AbortSignal | undefined)[] {
    if (!this.#signals) this.emit({ type: "queued" });
    return this.#signals ??= [this.settings.signal, this.onQueued?.()];
  }

  /** However it fails, the call leaves the queue and gives back a grant that raced it. */
  async #waitForGrant(): Promise<Ending> {
    const { store, request, settings } = this;
    let refusals = 0;
    let spoilt = 0;
    // A token is refused or granted once, so each round has a new one.
    while (true) {
      const waiter = new Waiter(store, request, settings.renew, this.#place);
      const result = await this.#converse(waiter);
      this.#roundTrip = waiter.roundTrip;
      if (result.status === "spoilt" || result.status === "interrupted") await this.#withdraw(waiter);
      if (result.status === "spoilt") {
        if (++spoilt < MOST_SPOILT) continue;
        const [code, why] = result.hasExpired
          ? ["timeout", "each lease expired before the reply arrived"] as const
          : ["rejected", "the store kept giving this call only some of its keys"] as const;
        throw new LockStoreError(code, request.keys[0], new Error(why));
      }
      if (result.status !== "busy" || store.hasQueue || now() >= this.#end) return result;
      const pause = jitter(Math.min(10 * 2 ** refusals++, 400, result.retryAfter + 10), 1.5);
      await sleep(Math.min(pause, Math.ceil(this.#end - now())), ...this.#onWait());
    }
  }

  async #converse(waiter: Waiter): Promise<Result> {
    const { signal, probe } = this.settings;
    const end = this.#end;
    try {
      const first = await waiter.start(probe ? "offer" : now() < end ? "join" : "try", { signal }).catch((error) => {
        // A call that has waited, behind neighbours or between a quorum's rounds, outlasts an outage like any waiter.
        if (error instanceof LockStoreError && this.#signals && now() < end) return { status: "waiting" } as const;
        throw error;
      });
      return first.status === "done" ? first.result : await waitFor(waiter, { first, end, signals: this.#onWait() });
    } catch (error) {
      if (this.#place.ticket || !isLockedOut(error)) await this.#withdraw(waiter, error instanceof LockStoreError);
      throw error;
    }
  }

  /** A store that has just failed is asked only once, unless it may have granted a lease that would stay for long. */
  async #withdraw({ token }: Waiter, hasFailed = false): Promise<void> {
    const { store, request, settings } = this;
    const send = () => store.release({ keys: request.keys, token, fence: 0 });
    const sent = (hasFailed && settings.ttl <= HARMLESS_TTL ? send() : insist(send)).then(ignore, ignore);
    keepAlive(settings.waitUntil, sent);
    await within(sent, FAREWELL, ignore);
  }

  #conclude(ending: Ending): Acquired {
    const { store, request, settings, emit, turn } = this;
    switch (ending.status) {
      case "granted": {
        const grant = toHeldGrant(ending, settings, this.#roundTrip);
        const { grace } = request.ask;
        if (grace !== undefined) grant.interruptible = { grace, arrival: this.#place.ticket ?? String(grant.fence) };
        turn?.hold(grant);
        return { status: "granted", lease: new HeldLease(store, grant, settings, emit, turn), outcome: ending.outcome };
      }
      case "busy":
        return { status: "busy", error: toBusyError(request.keys, ending), outcome: ending.outcome };
      case "decided":
        return ending;
      case "interrupted":
        throw new LockInterruptedError(request.keys[0], ending.reason);
      case "deadlock":
        throw new LockDeadlockError(request.keys[0]);
    }
  }
}

function toBusyError([key, ...others]: readonly string[], { holder, ...busy }: Busy): LockBusyError {
  const state = { ...busy, several: others.length > 0 };
  if (!holder) return new LockBusyError(key, state);
  const { fence, owner, meta, age } = holder;
  const known = { fence: Number(fence), ...(owner && { owner }), ...(meta && { meta: JSON.parse(meta) }), age };
  return new LockBusyError(key, { ...state, holder: known });
}

/** A key that a neighbour passed on keeps its count of renewals. */
function toHeldGrant(grant: Grant | HeldGrant, { owner, maxHold, localTurns }: Settings, roundTrip: number): HeldGrant {
  const limit = localTurns > 1 && maxHold < Infinity ? { from: stamp(), span: maxHold } : undefined;
  return { seq: 0, roundTrip, owned: owner !== undefined, ...grant, limit };
}
