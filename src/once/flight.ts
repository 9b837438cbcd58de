// Lets callers in one process share one piece of work. A flight is plain data, which is all that requests on Workers
// may share. There the leader shows that its request still runs.
import { Condition } from "../support/condition.ts";
import { LockStoreError } from "../support/errors.ts";
import type { BusyHolder } from "../lock/errors.ts";
import { isWorkers, showLife, SILENCE } from "../support/runtime.ts";
import { now } from "../support/time.ts";
import type { OnceCall } from "./call.ts";

/** How a flight ended for its followers. After `abandoned`, one of them leads the next. */
type Landing<T> = { status: "landed"; value: T } | { status: "failed"; error: unknown } | { status: "abandoned" };

export class Flight<T> {
  /** Why the leader's last request failed, while it goes on trying. */
  storeError?: LockStoreError;
  /** The leader has found that it has to wait or work, so followers' deadlines now count. */
  #isSlow = false;
  /** Who was computing when the leader last looked, and when that was. */
  #seen?: { holder: BusyHolder; at: number };
  #landing?: Landing<T>;
  #life = { lookedAt: now() };
  #followers = new Map<Condition, OnceCall>();

  /** `reader` is the leader's client, if that has a sync token. */
  constructor(private flights: Map<string, Flight<T>>, private name: string, readonly reader?: object) {
    flights.set(name, this);
  }

  /** How many follow it. */
  get size(): number {
    return this.#followers.size;
  }

  /** Who the followers are waiting for. */
  get holder(): BusyHolder | undefined {
    return this.#seen && { ...this.#seen.holder, age: Math.round(this.#seen.holder.age + now() - this.#seen.at) };
  }

  /** Does the work. Followers get its value, or an error that `isShared`. Any other is the leader's own. */
  async lead(
    work: () => Promise<T>,
    isShared = (error: unknown): boolean => error instanceof LockStoreError,
  ): Promise<T> {
    const stopShowingLife = showLife(this.#life);
    try {
      const value = await work();
      this.end({ status: "landed", value });
      return value;
    } catch (error) {
      this.end(isShared(error) ? { status: "failed", error } : { status: "abandoned" });
      throw error;
    } finally {
      stopShowingLife();
    }
  }

  /** Gives undefined if the time `end` comes first. */
  async follow(follower: OnceCall, end = Infinity): Promise<Landing<T> | undefined> {
    if (this.#landing) return this.#landing;
    const condition = new Condition();
    const started = now();
    this.#followers.set(condition, follower);
    try {
      await condition.wait({
        isMet: () => this.#hasEnded(),
        timeLeft: () => this.#isSlow ? end - now() : Infinity,
        nap: () => isWorkers() ? Math.min(1 + (now() - started) / 10, 50) : Infinity,
        signals: [follower.settings.signal],
      });
      return this.#landing;
    } finally {
      this.#followers.delete(condition);
    }
  }

  slowDown(holder?: BusyHolder): void {
    this.#seen = holder && { holder, at: now() };
    if (this.#isSlow) return;
    this.#isSlow = true;
    for (const condition of this.#followers.keys()) condition.notify();
  }

  /** Only the first ending counts. */
  end(landing: Landing<T>): void {
    this.#landing ??= landing;
    if (this.flights.get(this.name) === this) this.flights.delete(this.name);
    const followers = [...this.#followers].sort(([, one], [, other]) => stamina(other) - stamina(one));
    for (const [condition] of followers) condition.notify();
  }

  #hasEnded(): boolean {
    if (isWorkers() && now() - this.#life.lookedAt > SILENCE) this.end({ status: "abandoned" });
    return this.#landing !== undefined;
  }
}

/**
 * Who is woken first leads the next flight, so that is the caller that is likely to stay longest. If signals are
 * timeouts, the oldest is about to leave, and so is the one after it: no request would ever be waited for.
 */
function stamina({ began, settings }: OnceCall): number {
  return settings.signal ? began : Number.MAX_SAFE_INTEGER;
}
