import { THROTTLE_AMEND, THROTTLE_ASK } from "../generated/throttle.ts";
import type { Engine } from "../lock/engine.ts";
import { LockBusyError } from "../lock/errors.ts";
import { keepAlive } from "../lock/events.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import type { Settings } from "../lock/options.ts";
import type { Database } from "../redis/database.ts";
import { outOfRange } from "../support/check.ts";
import type { PauseEnd } from "../support/pause.ts";
import { ignore, now, sleep, within } from "../support/time.ts";
import { countsOf, type Window } from "./options.ts";

/** A waiter that asks up to this much too soon is let in for the right time, and need not ask again. */
const EARLY = 50;
/** Any caller keeps its permit through a wait up to this long. */
const SHORT_WAIT = 1_000;
/** How long a caller that gives up waits for Redis to take its turn back, so that its next call finds the turn free. */
const GIVING_BACK = 200;

/** Where Redis keeps one key of a throttle. */
interface Target {
  database: Database;
  key: string;
  /** The Redis key of its record; see lua/lib/record.lua. */
  record: string;
  /** The key of the semaphore that `concurrency` takes. */
  lockKey: string;
}

/** Where Redis has a call, by its own clock: in a line until its turn, or with no line, among those that started. */
interface Place {
  line?: number;
  time: number;
}

type Answer =
  | { status: "start"; place: Place; startsIn: number }
  | { status: "wait"; place: Place; ahead?: number; isPaused?: boolean }
  | { status: "busy"; retryAfter: number };

type Amendment = { pause: PauseEnd } | { place: Place; calls: 0 | -1; costs: object };

export async function amend({ database, record, key }: Target, amendment: Amendment): Promise<void> {
  await database.runRecent(THROTTLE_AMEND, [record, database.newMarker()], [amendment], { key });
}

/** One call's share of the windows, from its first request to its last settled cost. */
export class Call {
  /** No more than Redis counts for this call in each window, so that the call never gives back another's share. */
  #counts: Record<string, number>;
  #place?: Place;
  /** The last request that may change those two. The next one waits for it. */
  #request: Promise<unknown> = Promise.resolve();

  constructor(private target: Target, private windows: Window[], cost: unknown, private settings: Settings) {
    this.#counts = countsOf(cost, windows);
    for (const { name, limit, unit } of windows) {
      if (this.#counts[name] > limit) outOfRange(`cost.${unit}`, `at most the limit (${limit}): ${this.#counts[name]}`);
    }
  }

  /**
   * Resolves when the work may start. With `permits`, it waits for its turn, then for a permit, and only then asks to
   * start, so that the window counts the real start.
   */
  async enter(permits?: Engine): Promise<HeldLease | undefined> {
    const { settings, target } = this;
    const { signal, maxHold, waitUntil } = settings;
    const end = now() + settings.wait;
    const waitLeft = () => Math.min(Math.max(end - now(), 0), Number.MAX_SAFE_INTEGER);
    let lease: HeldLease | undefined;
    let heldSince = 0;
    try {
      while (true) {
        signal?.throwIfAborted();
        const sent = now();
        const asking = this.#ask(waitLeft(), Boolean(permits && !lease));
        const answer = await within(asking, Infinity, ignore as () => never, signal);
        if (answer.status === "busy") {
          const why = { retryAfter: answer.retryAfter, holders: 0, waiters: 0, limit: "its turn is beyond the wait" };
          throw new LockBusyError(target.key, why);
        }
        if (answer.status === "start") {
          if (answer.startsIn) await sleep(answer.startsIn, signal);
          lease?.throwIfLost();
          return lease;
        }
        const untilTurn = answer.place.time - answer.now;
        // Giving up a permit lets later callers pass. Keeping it must not hold up earlier ones, or use up `maxHold`.
        const isAmongNext = !answer.isPaused && (answer.ahead ?? 0) < settings.limit;
        const mayKeep = (isAmongNext || untilTurn <= SHORT_WAIT) && now() - heldSince + untilTurn <= maxHold / 10;
        if (lease && !mayKeep) {
          keepAlive(waitUntil, lease[Symbol.asyncDispose]());
          lease = undefined;
        }
        await this.#sleepUntil(answer.place.time, untilTurn, now() - sent);
        if (permits && !lease) {
          lease = await permits.acquire([target.lockKey], { ...settings, wait: waitLeft() });
          heldSince = now();
        }
      }
    } catch (error) {
      const givenBack = Promise.allSettled([this.#giveBack(), lease?.[Symbol.asyncDispose]()]).then(ignore);
      keepAlive(waitUntil, givenBack);
      await within(givenBack, GIVING_BACK, ignore);
      throw error;
    }
  }

  /** Throws at once for a bad cost, and rejects if Redis does not answer. */
  settle(cost: unknown): Promise<void> {
    const counts = countsOf(cost, this.windows);
    return this.#next(async () => {
      const costs = this.#byWindow((name) => counts[name] - this.#counts[name]);
      // If no answer comes, either figure may stand.
      this.#counts = this.#byWindow((name) => Math.min(counts[name], this.#counts[name]));
      if (Object.values(costs).some(Boolean)) await amend(this.target, { place: this.#place!, calls: 0, costs });
      this.#counts = counts;
    });
  }

  #ask(wait: number, onlyQueues: boolean) {
    const { database, record, key } = this.target;
    const strictestFirst = [...this.windows].sort((a, b) => a.limit - b.limit);
    const windows = Object.entries(this.#counts)
      .map(([name, cost]) => ({ ...strictestFirst.find((window) => window.name === name)!, cost }));
    return this.#next(async () => {
      const terms = { windows, wait, early: EARLY, place: this.#place, onlyQueues };
      this.#place = undefined;
      const answer = await database.runRecent<Answer>(THROTTLE_ASK, [record], [terms], { key });
      if (answer.status !== "busy") this.#place = answer.place;
      return answer;
    });
  }

  /** Wakes so that the next request reaches Redis at about `turn`, and never more than `EARLY` before it. */
  async #sleepUntil(turn: number, untilTurn: number, roundTrip: number): Promise<void> {
    const latest = now() + untilTurn;
    if (untilTurn > roundTrip) await sleep(untilTurn - roundTrip, this.settings.signal);
    // If our own reply was slow, another caller's has since given a better reading of Redis's clock.
    const left = Math.min(latest - now(), turn - this.target.database.rest.known.storeTime());
    if (left > EARLY) await sleep(left - EARLY, this.settings.signal);
  }

  #giveBack(): Promise<void> {
    return this.#next(async () => {
      const costs = this.#byWindow((name) => -this.#counts[name]);
      if (this.#place) await amend(this.target, { place: this.#place, calls: -1, costs });
    });
  }

  #next<T>(send: () => Promise<T>): Promise<T> {
    return this.#request = this.#request.then(send, send);
  }

  #byWindow(count: (name: string) => number): Record<string, number> {
    return Object.fromEntries(this.windows.map(({ name }) => [name, count(name)]));
  }
}
