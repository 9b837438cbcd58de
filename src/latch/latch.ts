import { checkOptions, duration, safeInteger } from "../support/check.ts";
import { hexDigest } from "../support/hash.ts";
import { DAY, now } from "../support/time.ts";
import { type Engine, privateSettings, soleDatabase } from "../lock/engine.ts";
import { LockBusyError } from "../lock/errors.ts";
import { isKey, type LockOptions, rulesFor } from "../lock/options.ts";
import { type Progress, waitFor } from "../lock/waiting/wait_loop.ts";
import { LATCH } from "../generated/latch.ts";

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
  const rules = { count: safeInteger(1), ttl: duration(100, 365 * DAY) };
  const { count, ttl = DAY / 24 } = checkOptions(options, rules, ["count"]);
  const database = soleDatabase(engine, "latch");
  const name = database.name("latch1", key);
  // A hash, because a comma or a line break in a channel's name would break the stream's framing.
  const channel = () => hexDigest("SHA-1", name);
  const run = (fields: object, signal?: AbortSignal) =>
    database.rest.run<{ left: number }>(LATCH, [name], [{ count, ...fields }], { key, signal });

  return {
    async countDown(id) {
      const text = Number.isFinite(id) ? String(id) : id as string;
      isKey("id", text);
      return (await run({ id: text, ttl: Math.ceil(ttl), channel: await channel() })).left;
    },

    async wait(options = {}) {
      const { wait, signal } = privateSettings(engine, checkOptions(options, rulesFor("wait", "signal")));
      signal?.throwIfAborted();
      const end = now() + wait;
      const ask = async (look: { signal?: AbortSignal }): Promise<Progress<void>> => {
        const { left } = await run({}, look.signal);
        if (!left) return { status: "done", result: undefined };
        if (now() < end) return { status: "waiting" };
        throw new LockBusyError(key, { retryAfter: 1_000, holders: left, waiters: 0 });
      };
      const first = await ask({ signal });
      if (first.status === "done") return;
      // Only a reply opens the latch. A wake-up may be another database's, and carries no sync token.
      await waitFor({ source: database.channels?.broadcasts(await channel()), ask }, { first, end, signals: [signal] });
    },
  };
}
