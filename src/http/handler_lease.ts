import type { DetachOptions, LeaseHandle } from "../lock/handle.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import { Lease } from "../lock/lease.ts";
import { type LockInterruptedError, LockLostError } from "../lock/errors.ts";

export const ANSWERED_EARLY = "its request was answered without waiting for the handler";

/** The lease as a handler gets it. A handler may outlive its guard, so the guard can tell it that the lease is over. */
export class HandlerLease extends Lease {
  readonly key: string;
  readonly keys: readonly string[];
  readonly fence: number;
  readonly slot: number;
  #lease: HeldLease;
  #controller = new AbortController();
  #revoked?: LockLostError;

  constructor(lease: HeldLease) {
    super();
    this.key = lease.key;
    this.keys = lease.keys;
    this.fence = lease.fence;
    this.slot = lease.slot;
    this.#lease = lease;
    const { signal } = lease;
    if (signal.aborted) this.#abort(signal.reason);
    else signal.addEventListener("abort", () => this.#abort(signal.reason));
  }

  /** Call it just before the release. To the handler that release is then a loss, and to the listeners it is not. */
  revoke(): void {
    this.#lease.backgroundWork().then(() => this.#abort(this.#revoked = new LockLostError(this.key, ANSWERED_EARLY)));
  }

  /** An outer lease of the same request was interrupted. The handler hears of it whatever this lease's terms are. */
  passOn(interruption: LockInterruptedError): void {
    this.#abort(interruption);
    this.#lease.interrupt(interruption.reason);
  }

  get signal(): AbortSignal {
    // Reading the clock declares a loss that no timer has had the chance to.
    void this.#lease.remaining;
    return this.#controller.signal;
  }

  throwIfLost(): void {
    this.#lease.throwIfLost();
    if (this.#revoked) throw this.#revoked;
  }

  get token(): string {
    return this.#lease.token;
  }

  get remaining(): number {
    return this.#lease.remaining;
  }

  extend(ttl?: number): Promise<void> {
    return this.#lease.extend(ttl);
  }

  holdUntil(work: PromiseLike<unknown>): void {
    this.#lease.holdUntil(work);
  }

  release(): Promise<boolean> {
    return this.#lease.release();
  }

  detach(options?: DetachOptions): Promise<LeaseHandle> {
    return this.#lease.detach(options);
  }

  toJSON(): LeaseHandle {
    return this.#lease.toJSON();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#lease[Symbol.asyncDispose]();
  }

  #abort(reason: unknown): void {
    try {
      this.#controller.abort(reason);
    } catch (inListener) {
      // Workers throw a listener's exception from `abort` itself.
      this.#lease.report(inListener);
    }
  }
}
