import type { DetachOptions, LeaseHandle } from "./handle.ts";

/**
 * The right to one or more keys, which expires unless it is renewed. A {@linkcode Locker} makes them.
 *
 * @example
 * ```ts
 * import { Redis } from "@upstash/redis";
 * import { Locker } from "edge-lock";
 *
 * await using lease = await new Locker({ redis: Redis.fromEnv() }).acquire("report");
 * await fetch("https://example.com/report", { method: "POST", signal: lease.signal });
 * ```
 */
export abstract class Lease implements AsyncDisposable {
  /** The first of `keys`. */
  abstract readonly key: string;
  /** What is held. */
  abstract readonly keys: readonly string[];
  /** The secret that proves the lease. */
  abstract readonly token: string;
  /** The fencing token: a safe integer that is higher for each new holder. Your storage can refuse an older one. */
  abstract readonly fence: number;
  /** A number below `limit` that no other holder of `key` has. */
  abstract readonly slot: number;
  /**
   * Aborts with `LockLostError` when the lease is lost, and not when it is released. If the lease is `interruptible`,
   * it may abort with `LockInterruptedError` first, while the lock is still held.
   */
  abstract readonly signal: AbortSignal;
  /** Milliseconds for which the lease is certain to last without another renewal, read from the clock. 0 once it has ended. */
  abstract readonly remaining: number;

  /**
   * Reads the clock, so it is right even after a pause in which no timer fired.
   *
   * @throws {LockLostError} If the lease is lost.
   */
  abstract throwIfLost(): void;

  /**
   * Sets the time left, to the lease's `ttl` by default.
   *
   * @throws {LockLostError} If the lease has ended. It cannot be brought back.
   * @throws {LockStoreError} If the store did not answer.
   */
  abstract extend(ttl?: number): Promise<void>;

  /**
   * Puts off the automatic release (of `withLock`, `await using` or `serialize`) until `work` settles.
   * The caller is not kept waiting, and the watchdog runs on.
   *
   * @throws {LockLostError} If the lease has ended.
   */
  abstract holdUntil(work: PromiseLike<unknown>): void;

  /**
   * Releases now. True if the lease was held to the end, false if it was lost or detached, and the same again
   * on later calls.
   *
   * @throws {LockStoreError} If the store did not answer. The release is then retried in the background.
   */
  abstract release(): Promise<boolean>;

  /**
   * Stops this side's renewal and release, and gives the handle. The key stays taken for the time left.
   * A handle that may be delivered twice must be `singleUse`: each resume of a plain one is a holder.
   *
   * @throws {LockLostError} If the lease has ended.
   */
  abstract detach(options?: DetachOptions): Promise<LeaseHandle>;

  /** A handle for {@linkcode Locker.resume}. */
  abstract toJSON(): LeaseHandle;

  /** The automatic release. It never throws. */
  abstract [Symbol.asyncDispose](): Promise<void>;
}
