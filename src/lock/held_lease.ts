import { expect } from "../check.ts";
import { LockLostError } from "../errors.ts";
import type { Grant, Store } from "../store/types.ts";
import { ignore } from "../time.ts";
import { type Emit, keepAlive } from "./events.ts";
import type { LeaseHandle } from "./handle.ts";
import { Lease } from "./lease.ts";
import { LOCK_RULES, type Settings } from "./options.ts";
import { startWatchdog, type Watchdog } from "./watchdog.ts";

/** A lost lease's state is the error that says why. */
type State = "held" | "released" | "detached" | LockLostError;

/** The one implementation of `Lease`. What it adds to that class is for the library's own callers. */
export class HeldLease extends Lease {
  declare readonly key: string;
  declare readonly keys: readonly string[];
  declare readonly fence: number;
  declare readonly slot: number;
  #state: State = "held";
  #grant: Grant;
  #store: Store;
  #settings: Settings;
  #emit: Emit;
  #watchdog: Watchdog;
  #controller?: AbortController;
  #background = new Set<Promise<void>>();
  #release?: Promise<boolean>;
  #ended = ignore;

  constructor(store: Store, grant: Grant, settings: Settings, emit: Emit, seq = 0) {
    super();
    this.key = grant.keys[0];
    this.keys = Object.freeze([...grant.keys]);
    this.fence = grant.fence;
    this.slot = grant.slot;
    this.#grant = grant;
    this.#store = store;
    this.#settings = settings;
    this.#emit = emit;
    this.#watchdog = startWatchdog(store, grant, settings, emit, seq, (why, cause) => this.#lose(why, cause));
    if (settings.renew && settings.waitUntil) this.#keepAlive(new Promise<void>((end) => this.#ended = end));
    emit({ type: "acquired", fence: this.fence }, grant.keys);
  }

  get token(): string {
    return this.#grant.token;
  }

  get signal(): AbortSignal {
    const { loss } = this;
    this.#controller ??= new AbortController();
    if (loss) this.#controller.abort(loss);
    return this.#controller.signal;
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
  get final(): boolean | undefined {
    return this.#grant.term.final;
  }

  throwIfLost(): void {
    const { loss } = this;
    if (loss) throw loss;
  }

  async extend(ttl: number = this.#settings.ttl): Promise<void> {
    LOCK_RULES.ttl("ttl", ttl);
    await this.#renew(ttl, true);
  }

  holdUntil(work: PromiseLike<unknown>): void {
    expect(typeof work?.then === "function", "work", "a promise");
    this.#throwIfEnded();
    const settled = Promise.resolve(work)
      .catch((error) => this.#emit({ type: "error", during: "background", error }))
      .then(() => void this.#background.delete(settled));
    this.#background.add(settled);
    this.#keepAlive(settled);
  }

  release(): Promise<boolean> {
    return this.releaseWith(this.#settings.cooldown);
  }

  releaseWith(cooldown: number): Promise<boolean> {
    if (this.#state === "detached") return Promise.resolve(false);
    if (!this.#release) {
      this.#release = this.#sendRelease(Math.ceil(cooldown));
      this.#keepAlive(this.#release.then(this.#ended, () => {
        this.#release = undefined;
        this.#ended();
      }));
    }
    return this.#release;
  }

  async detach(): Promise<LeaseHandle> {
    if (this.#state === "detached") return this.toJSON();
    if (this.#grant.provisional) await this.#renew(this.#settings.ttl, false);
    this.#throwIfEnded();
    this.#state = "detached";
    this.#watchdog.stop();
    this.#ended();
    return this.toJSON();
  }

  toJSON(): LeaseHandle {
    const { ttl, renew, cooldown } = this.#settings;
    return { v: 1, keys: [...this.keys], token: this.token, fence: this.fence, slot: this.slot, ttl, renew, cooldown };
  }

  /** Tells work that is still running that it no longer has the key. */
  forfeit(why: string): void {
    if (!this.remaining) return;
    this.#watchdog.stop();
    this.#lose(why);
  }

  /** Releases once all background work has settled. A failure is an event. */
  async finish(): Promise<void> {
    while (this.#background.size) await Promise.all(this.#background);
    await this.release().catch(ignore);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (this.#background.size) this.#keepAlive(this.finish());
    else await this.finish();
  }

  async #renew(ttl: number, exact: boolean): Promise<void> {
    this.#throwIfEnded();
    try {
      await this.#watchdog.renew(ttl, exact);
    } catch (error) {
      this.#emit({ type: "error", during: "renew", error });
      throw this.loss ?? error;
    }
    this.#throwIfEnded();
  }

  async #sendRelease(cooldown: number): Promise<boolean> {
    const wasLost = this.loss;
    if (!wasLost) this.#state = "released";
    this.#watchdog.stop();
    try {
      // Even a lost lease is sent, since the store's term is a little longer than ours.
      const held = await this.#store.release(this.#grant, cooldown, {});
      if (wasLost) return false;
      if (held) this.#emit({ type: "released", fence: this.fence });
      else this.#lose("the store no longer has it");
      return held;
    } catch (error) {
      if (wasLost) return false;
      this.#emit({ type: "error", during: "release", error });
      throw error;
    }
  }

  #keepAlive(work: Promise<unknown>): void {
    keepAlive(this.#settings.waitUntil, work);
  }

  #throwIfEnded(): void {
    this.throwIfLost();
    if (this.#state !== "held") throw new LockLostError(this.key, `it was ${this.#state}`);
  }

  #lose(why: string, cause?: unknown): void {
    const error = new LockLostError(this.key, why, cause ? { cause } : undefined);
    this.#state = error;
    this.#controller?.abort(error);
    this.#emit({ type: "lost", fence: this.fence, error });
    this.#ended();
  }
}
