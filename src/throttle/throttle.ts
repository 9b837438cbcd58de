import { THROTTLE_READ } from "../generated/throttle.ts";
import { engineOf, onThisPlatform, privateSettings, runUnder, soleDatabase } from "../lock/engine.ts";
import { keepAlive } from "../lock/events.ts";
import type { Lease } from "../lock/lease.ts";
import { isKey, rulesFor } from "../lock/options.ts";
import type { Locker } from "../locker.ts";
import { callable, checkOptions } from "../support/check.ts";
import { type PauseTime, toPauseEnd, toPauseEndOrDefault } from "../support/pause.ts";
import { ignore } from "../support/time.ts";
import { amend, Call } from "./call.ts";
import { RULES, type ThrottleCallOptions, type ThrottleOptions, toWindows } from "./options.ts";

/** What the work is given. If Redis fails, `settle` and `pause` tell the Locker's `onEvent`, and the work goes on. */
export interface ThrottleContext<Permit = Lease | undefined> {
  /** The call's permit, if the throttle has a `concurrency`. */
  lease: Permit;
  /** Replaces the call's estimate with its real cost, which may be above a limit. A bad cost is an error. */
  settle(cost: Record<string, number>): Promise<void>;
  /** Pauses the key, and lets this work go on. A missing or unreadable time pauses for a minute. */
  pause(time?: PauseTime | null): Promise<void>;
}

type Work<T> = (context: ThrottleContext) => T | PromiseLike<T>;

/** What a key's throttle holds now. */
export interface ThrottleInfo {
  /** Milliseconds left on the pause, or 0. */
  paused: number;
  /** What has started in each window, in the order of the `rate` option. Waiters do not count. */
  rate: { limit: number; used: number }[];
}

/** What {@linkcode throttle} gives. Each call throws `LockStoreError` when the store gives no usable answer. */
export interface Throttled<Permit = Lease | undefined> {
  /**
   * Waits for the caller's turn on `key`, runs `work` once, and gives its result or its error.
   *
   * @throws {LockBusyError} At once if the turn is beyond `wait`; or if no permit came within it.
   * @throws {LockLostError} If the work succeeded, but its lease lapsed meanwhile.
   * @throws {TypeError | RangeError} If the cost lacks a unit, has an unknown one, or is above a limit.
   */
  <T>(
    key: string,
    work: (context: ThrottleContext<Permit>) => T | PromiseLike<T>,
    options?: ThrottleCallOptions,
  ): Promise<T>;
  /** Lets nobody start on `key` until then, those who already wait included. A longer pause that stands is kept. */
  pause(key: string, time: PauseTime): Promise<void>;
  /** Says what the key's windows hold. It changes nothing. */
  inspect(key: string): Promise<ThrottleInfo>;
}

/**
 * Makes a function whose callers share a rate, across processes, and start in order of arrival. It sends nothing.
 *
 * @example
 * ```ts
 * import { Redis } from "@upstash/redis";
 * import { Locker, throttle } from "edge-lock";
 *
 * const search = throttle(new Locker({ redis: Redis.fromEnv() }), { name: "search", rate: { limit: 5, per: 1_000 } });
 * const response = await search("tenant:7", () => fetch("https://example.com/search?q=locks"));
 * ```
 *
 * @throws {TypeError | RangeError} For a bad option, or a Locker over several databases.
 */
export function throttle(locker: Locker, options: ThrottleOptions & { concurrency: number }): Throttled<Lease>;
/** Without a `concurrency`, the work gets no lease. */
export function throttle(locker: Locker, options: ThrottleOptions): Throttled;
export function throttle(locker: Locker, options: ThrottleOptions): Throttled {
  const { name, rate, concurrency, ...lockOptions } = checkOptions(options, RULES, ["name", "rate"]);
  const engine = engineOf(locker);
  const database = soleDatabase(engine, "throttle");
  const permit = { ...lockOptions, limit: concurrency, fair: true, renew: true, maxWaiters: Infinity };
  const windowsOf = (key: string) => toWindows(typeof rate === "function" ? rate(key) : rate);
  const targetOf = (key: string) => {
    isKey("key", key);
    const id = `${encodeURIComponent(name)}:${key}`;
    return { database, key, record: database.name("throttle1", id), lockKey: `throttle:${id}` };
  };

  async function run<T>(key: string, work: Work<T>, options: ThrottleCallOptions = {}): Promise<T> {
    const target = targetOf(key);
    callable("work", work);
    const { cost = {}, ...own } = checkOptions(options, { cost: ignore, ...rulesFor("wait", "signal", "waitUntil") });
    const settings = onThisPlatform(privateSettings(engine, { ...permit, ...own }));
    const call = new Call(target, windowsOf(key), cost, settings);
    const lease = await call.enter(concurrency ? engine : undefined);

    const amendments: Promise<void>[] = [];
    const amending = (request: Promise<void>) => {
      const done = request.catch((error) =>
        engine.emitter([key], settings)({ type: "error", during: "background", error })
      );
      amendments.push(done);
      keepAlive(settings.waitUntil, done);
      return done;
    };
    const context: ThrottleContext = {
      lease,
      settle: async (cost) => await amending(call.settle(cost)),
      pause: (time) => amending(amend(target, { pause: toPauseEndOrDefault(time) })),
    };
    // A pause that the work did not await must still be in place before its permit passes on.
    const workAndAmend = async () => {
      try {
        return await work(context);
      } finally {
        await Promise.all(amendments);
      }
    };
    return await (lease ? runUnder(lease, workAndAmend) : workAndAmend());
  }

  return Object.assign(run, {
    pause: async (key: string, time: PauseTime) => await amend(targetOf(key), { pause: toPauseEnd(time) }),
    async inspect(key: string) {
      const [{ record }, windows] = [targetOf(key), windowsOf(key)];
      type Reading = { paused: number; used: Record<string, number> };
      const { paused, used } = await database.rest.run<Reading>(THROTTLE_READ, [record], [], { key });
      return { paused, rate: windows.map(({ name, limit }) => ({ limit, used: used[name] ?? 0 })) };
    },
  });
}
