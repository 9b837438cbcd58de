import { boolean, checkOptions, expect } from "../support/check.ts";
import { LazyAbort } from "../support/abort.ts";
import { LockInterruptedError, LockLostError } from "./errors.ts";
import type { Release, Released, Step, Store } from "./store/protocol.ts";
import { deferred } from "../support/inbox.ts";
import { ignore, since } from "../support/time.ts";
import { type Emit, keepAlive } from "./events.ts";
import type { DetachOptions, LeaseHandle } from "./handle.ts";
import { Lease } from "./lease.ts";
import type { LocalTurn } from "./waiting/local_turn.ts";
import { LOCK_RULES, type Settings } from "./options.ts";
import { isWorthRetrying, retryRelease } from "./retry.ts";
import type { HeldGrant } from "./store/grant.ts";
import { Watchdog } from "./watchdog.ts";

/** A lost lease's state is the error that says why. */
type State = "held" | "released" | "detached" | LockLostError;

const NOT_HELD: Released = { held: false };

/** The one implementation of `Lease`. What it adds to that class is for the library's own callers. */
export class HeldLease extends Lease {
  declare readonly key: string;
  declare readonly keys: readonly string[];
  declare readonly fence: number;
  declare readonly slot: number;
  #state: State = "held";
  #store: Store;
  #grant: HeldGrant;
  #settings: Settings;
  #emit: Emit;
  #turn?: LocalTurn;
  #watchdog: Watchdog;
  #lost = new LazyAbort();
  #stop = new LazyAbort();
  #interruption?: LockInterruptedError;
  #background = new Set<Promise<void>>();
  /** The release that is in flight or has been answered. */
  #release?: Promise<Released>;
  #retrying = false;
  #isSingleUse = false;
  #ended = deferred<void>();

  constructor(store: Store, grant: HeldGrant, settings: Settings, emit: Emit, turn?: LocalTurn) {
    super();
    this.key = grant.keys[0];
    this.keys = Object.freeze([...grant.keys]);
    this.fence = grant.fence;
    this.slot = grant.slot;
    this.#store = store;
    this.#grant = grant;
    this.#settings = settings;
    this.#emit = emit;
    this.#turn = turn;
    this.#watchdog = new Watchdog(store, grant, settings, emit, {
      onLost: (why, cause) => this.#lose(why, cause),
      onInterrupted: ({ reason }) => this.interrupt(reason),
    });
    if (settings.renew) this.#keepAlive(this.ended);
    emit({ type: "acquired", fence: this.fence }, grant.keys);
  }

  get token(): string {
    return this.#grant.token;
  }

  get signal(): AbortSignal {
    this.#watchdog.remaining();
    return this.#stop.signal;
  }

  /** Aborts when the lease is lost, and for no other reason. */
  get lossSignal(): AbortSignal {
    this.#watchdog.remaining();
    return this.#lost.signal;
  }

  get interruption(): LockInterruptedError | undefined {
    return this.#interruption;
  }

  get remaining(): number {
    return this.#watchdog.remaining();
  }

  /** Why the lease is lost, if it is by now. */
  get loss(): LockLostError | undefined {
    this.#watchdog.remaining();
    return this.#state instanceof LockLostError ? this.#state : undefined;
  }

  /** Its time ends at `maxHold`, so a loss is its holder's own doing. */
  get final(): boolean {
    return this.#watchdog.isFinal;
  }

  /** Resolves when the lease has been released, lost or detached. */
  get ended(): Promise<void> {
    return this.#ended.promise;
  }

  throwIfLost(): void {
    const { loss } = this;
    if (loss) throw loss;
  }

  async extend(ttl: number = this.#settings.ttl): Promise<void> {
    LOCK_RULES.ttl("ttl", ttl);
    if (ttl !== this.#settings.ttl) this.#turn?.keepFromNeighbours();
    await this.#renewing(() => this.#watchdog.renew("set", ttl));
  }

  holdUntil(work: PromiseLike<unknown>): void {
    expect(typeof work?.then === "function", "work", "a promise");
    this.#throwIfEnded();
    this.#putOffRelease(Promise.resolve(work).catch((error) => this.report(error)));
  }

  async release(): Promise<boolean> {
    return (await this.#releaseNow()).held;
  }

  /**
   * The one way in which a holder ends its lease. The step runs now, in the script that releases. It runs by itself if
   * the lease has been released already, or if `holdUntil` work puts the release off, which the caller does not wait for.
   *
   * @throws {LockStoreError} If the store did not answer. The release is then retried in the background, with the step.
   */
  end(step?: Step): Promise<Released> {
    if (!this.#background.size) return this.#releaseNow(step);
    const recorded = this.#runAlone(step);
    const unrecorded = recorded.then(() => undefined, () => step);
    this.#keepAlive(Promise.all([unrecorded, this.backgroundWork()]).then(([step]) => this.end(step)).catch(ignore));
    return recorded;
  }

  /** Resolves when all `holdUntil` work has settled. */
  async backgroundWork(): Promise<void> {
    while (this.#background.size) await Promise.all(this.#background);
  }

  async detach(options: DetachOptions = {}): Promise<LeaseHandle> {
    if (checkOptions(options, { singleUse: boolean }).singleUse) this.#isSingleUse = true;
    if (this.#state === "detached") return this.toJSON();
    if (this.#watchdog.isReadyForHandle) return this.#letGo();
    this.#turn?.keepFromNeighbours();
    const detached = this.#renewing(() => this.#watchdog.prepareHandle()).then(() => this.#letGo());
    // `return lease.detach()` under `await using` is disposed of before it settles.
    if (this.#state === "held") this.#putOffRelease(detached.catch(ignore));
    return await detached;
  }

  toJSON(): LeaseHandle {
    // The token has passed to a later turn, which this handle must not be able to resume.
    if (this.#turn?.hasPassedOn) return this.#handle(crypto.randomUUID());
    this.#turn?.keepFromNeighbours();
    this.#grant.hasHandle = true;
    return this.#handle(this.token);
  }

  /** Asks the holder to stop, if the lease is interruptible and still held. Only the first time counts. */
  interrupt(reason?: string): void {
    if (!this.#grant.interruptible || this.#interruption || !this.remaining) return;
    const error = this.#interruption = new LockInterruptedError(this.key, reason);
    this.#watchdog.startGrace();
    this.#abort(this.#stop, error);
    this.#emit({ type: "interrupted", fence: this.fence, reason, error });
  }

  /** Tells work that is still running that it no longer has the key. */
  forfeit(why: string): void {
    if (!this.remaining) return;
    this.#watchdog.stop();
    this.#lose(why);
  }

  /** The token, for another lease of the same caller to enter beside this one. */
  lendToken(): string {
    this.#turn?.keepFromNeighbours();
    return this.token;
  }

  /** Tells the listeners of a failure that has no caller to be thrown to. */
  report(error: unknown): void {
    this.#emit({ type: "error", during: "background", error });
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (!this.#retrying) await this.end().catch(ignore);
  }

  #releaseNow(step?: Step): Promise<Released> {
    if (this.#state === "detached") return this.#runAlone(step);
    if (this.#release) return step ? this.#runAlone(step) : this.#release;
    this.#release = this.#sendRelease({ cooldown: Math.ceil(this.#settings.cooldown), step });
    const settled = this.#release.then(ignore, () => void (this.#release = undefined));
    this.#keepAlive(settled.then(this.#ended.resolve));
    return this.#release;
  }

  #runAlone(step?: Step): Promise<Released> {
    return step ? this.#store.release(this.#grant, { step, keepsLease: true }) : Promise.resolve(NOT_HELD);
  }

  #putOffRelease(work: Promise<unknown>): void {
    const settled = work.then(() => void this.#background.delete(settled));
    this.#background.add(settled);
    this.#keepAlive(settled);
  }

  #letGo(): LeaseHandle {
    this.#throwIfEnded();
    this.#state = "detached";
    this.#watchdog.stop();
    this.#turn?.leave();
    this.#ended.resolve();
    return this.toJSON();
  }

  #handle(token: string): LeaseHandle {
    const { ttl, renew, cooldown } = this.#settings;
    const lease = { keys: [...this.keys], token, fence: this.fence, slot: this.slot, ttl, renew, cooldown };
    return this.#isSingleUse ? { v: 2, ...lease, uses: this.#grant.uses ?? 0 } : { v: 1, ...lease };
  }

  async #renewing(send: () => Promise<void>): Promise<void> {
    this.#throwIfEnded();
    try {
      await send();
    } catch (error) {
      this.#emit({ type: "error", during: "renew", error });
      throw this.loss ?? error;
    }
    this.#throwIfEnded();
  }

  async #sendRelease(release: Release): Promise<Released> {
    const wasLost = this.loss;
    if (!wasLost) this.#state = "released";
    this.#watchdog.stop();
    try {
      // Even a lost lease is sent, since the store's term is a little longer than ours.
      const sent = !wasLost && this.#turn?.passOn() ? { held: true } : this.#store.release(this.#grant, release);
      this.#turn?.leave();
      const released = await sent;
      if (wasLost) return { ...released, held: false };
      if (released.held) this.#emit({ type: "released", fence: this.fence });
      else this.#lose("the store no longer has it");
      return released;
    } catch (error) {
      if (isWorthRetrying(error)) this.#retryRelease(release);
      if (wasLost && !release.step) return NOT_HELD;
      if (!wasLost) this.#emit({ type: "error", during: "release", error });
      throw error;
    }
  }

  #retryRelease(release: Release): void {
    if (this.#retrying) return;
    this.#retrying = true;
    // A renewal that was in flight may have given the lease a whole ttl more than we know of.
    const { from, span } = this.#grant.term;
    const leaseLeft = Math.max(span - since(from), this.#settings.ttl);
    this.#keepAlive(retryRelease(() => this.#store.release(this.#grant, release), leaseLeft));
  }

  #keepAlive(work: Promise<unknown>): void {
    keepAlive(this.#settings.waitUntil, work);
  }

  #throwIfEnded(): void {
    this.throwIfLost();
    if (this.#state !== "held") throw new LockLostError(this.key, `it was ${this.#state}`);
  }

  #abort(controller: LazyAbort, reason: Error): void {
    try {
      controller.abort(reason);
    } catch (inListener) {
      // Workers throw a listener's exception from `abort` itself.
      this.report(inListener);
    }
  }

  #lose(why: string, cause?: unknown): void {
    const error = new LockLostError(this.key, why, cause ? { cause } : undefined);
    this.#state = error;
    this.#abort(this.#lost, error);
    this.#abort(this.#stop, error);
    this.#emit({ type: "lost", fence: this.fence, error });
    // The store does not know a turn's `maxHold` or a grace, so the key has to be given back.
    if ((this.#turn || this.#interruption) && !this.#grant.hasHandle) this.release().catch(ignore);
    else this.#turn?.leave();
    this.#ended.resolve();
  }
}
