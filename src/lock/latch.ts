import { checkOptions, duration, whole } from "../check.ts";
import { LockBusyError } from "../errors.ts";
import { LatchState } from "../store/latch.ts";
import { DAY } from "../time.ts";
import type { Engine } from "./engine.ts";
import { isKey, type LockOptions, rulesFor } from "./options.ts";
import { Sleeper } from "./sleeper.ts";

/** Options for {@linkcode Locker.latch}. */
export interface LatchOptions {
  /** How many different ids open the latch. */
  count: number;
  /** How long the latch is kept after the last count, in milliseconds. Default one hour. */
  ttl?: number;
}

/** A gate that opens when enough different ids have been counted. */
export interface Latch {
  /**
   * Counts `id`, once however often it is given, and says how many ids are still missing.
   *
   * @throws {LockStoreError} If the store did not answer.
   */
  countDown(id: string | number): Promise<number>;
  /**
   * Resolves when the latch is open.
   *
   * @throws {LockBusyError} If it is still shut after `wait`. Its `holders` is the number of ids missing.
   * @throws {LockStoreError} If the store did not answer.
   */
  wait(options?: Pick<LockOptions, "wait" | "signal">): Promise<void>;
}

export function latch(engine: Engine, key: string, options: LatchOptions): Latch {
  isKey("key", key);
  const rules = { count: whole(1, Number.MAX_SAFE_INTEGER), ttl: duration(100, 365 * DAY) };
  const { count, ttl = DAY / 24 } = checkOptions(options, rules, ["count"]);
  const state = new LatchState(engine.database("latch"), key, count);
  return {
    async countDown(id) {
      const text = Number.isFinite(id) ? String(id) : id as string;
      isKey("id", text);
      return await state.countDown(text, ttl);
    },

    async wait(options = {}) {
      const { wait, signal } = engine.privateSettings(checkOptions(options, rulesFor("wait", "signal")));
      signal?.throwIfAborted();
      const sleeper = new Sleeper(wait, await state.wakeups());
      try {
        let left = await state.left(signal);
        while (left) {
          if (sleeper.timeIsUp) throw new LockBusyError(key, { retryAfter: 1_000, holders: left, waiters: 0 });
          await sleeper.sleep(signal);
          try {
            left = await state.left(signal);
            sleeper.answered();
          } catch (error) {
            sleeper.failed(error);
          }
        }
      } finally {
        sleeper.close();
      }
    },
  };
}
