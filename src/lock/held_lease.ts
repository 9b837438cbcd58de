import { expect } from "../check.ts";
import { LockLostError } from "../errors.ts";
import type { Grant, Store } from "../store/types.ts";
import { ignore } from "../time.ts";
import type { Reporter } from "./events.ts";
import type { LeaseHandle } from "./handle.ts";
import { Lease } from "./lease.ts";
import { LOCK_RULES, type Settings } from "./options.ts";
import { Watchdog } from "./watchdog.ts";

type State = { is: "held" | "released" | "detached" } | { is: "lost"; error: LockLostError };

/** The one implementation of `Lease`. What it adds to that class is for the library's own callers. */
export class HeldLease extends Lease {
  readonly key: string;
  readonly keys: readonly string[];
  readonly fence: number;
  readonly slot: number;
  #state: State = { is: "held" };
  #grant: Grant;
  #store: Store;
  #settings: Settings;
  #reporter: Reporter;
  #watchdog: Watchdog;
  #controller?: AbortController;
  #background = new Set<Promise<void>>();
  #release?: Promise<boolean>;
  #ended = ignore;

  constructor(store: Store, grant: Grant, settings: Settings, reporter: Reporter, seq = 0) {
    super();
    this.key = grant.keys[0];
    this.keys = Object.freeze([...grant.keys]);
    this.fence = grant.fence;
    this.slot = grant.slot;
    this.#grant = grant;
    this.#store = store;
    this.#settings = settings;
    this.#reporter = reporter;
    this.#watchdog = new Watchdog(grant.term, seq, {
      ttl: settings.ttl,
      renews: settings.renew,
      send: async (renewal, signal) => {
        const renewed = await store.renew(grant, renewal, { signal });
        grant.provisional = false;
        if (!renewed?.alone) grant.idle = undefined;
        return renewed;
      },
      renewed: () => reporter.emit({ type: "renewed", fence: this.fence }),
      failed: (error) => reporter.emit({ type: "error", during: "renew", error }),
      lost: (why, cause) => this.#lose(why, cause),
    });
    if (settings.renew && settings.waitUntil) reporter.keepAlive(new Promise<void>((end) => this.#ended = end));
    reporter.granted(grant.keys);
    reporter.emit({ type: "acquired", fence: this.fence });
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
    return this.#state.is === "lost" ? this.#state.error : undefined;
  }

  /** It is lost, and not because its holder ran into `maxHold`. */
  get wasTakenAway(): boolean {
    return this.loss !== undefined && !this.#watchdog.final;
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
      .catch((error) => this.#reporter.emit({ type: "error", during: "background", error }))
      .then(() => void this.#background.delete(settled));
    this.#background.add(settled);
    this.#reporter.keepAlive(settled);
  }

  release(): Promise<boolean> {
    return this.releaseWith(this.#settings.cooldown);
  }

  releaseWith(cooldown: number): Promise<boolean> {
    if (this.#state.is === "detached") return Promise.resolve(false);
    if (!this.#release) {
      this.#release = this.#sendRelease(Math.ceil(cooldown));
      this.#reporter.keepAlive(this.#release.then(this.#ended, () => {
        this.#release = undefined;
        this.#ended();
      }));
    }
    return this.#release;
  }

  async detach(): Promise<LeaseHandle> {
    if (this.#state.is === "detached") return this.toJSON();
    if (this.#grant.provisional) await this.#renew(this.#settings.ttl, false);
    this.#throwIfEnded();
    this.#state = { is: "detached" };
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
    if (this.#background.size) this.#reporter.keepAlive(this.finish());
    else await this.finish();
  }

  async #renew(ttl: number, exact: boolean): Promise<void> {
    this.#throwIfEnded();
    try {
      await this.#watchdog.renew(ttl, exact);
    } catch (error) {
      this.#reporter.emit({ type: "error", during: "renew", error });
      throw this.loss ?? error;
    }
    this.#throwIfEnded();
  }

  async #sendRelease(cooldown: number): Promise<boolean> {
    const wasLost = this.loss;
    if (!wasLost) this.#state = { is: "released" };
    this.#watchdog.stop();
    try {
      // Even a lost lease is sent, since the store's term is a little longer than ours.
      const held = await this.#store.release(this.#grant, cooldown, {});
      if (wasLost) return false;
      if (held) this.#reporter.emit({ type: "released", fence: this.fence });
      else this.#lose("the store no longer had it");
      return held;
    } catch (error) {
      if (wasLost) return false;
      this.#reporter.emit({ type: "error", during: "release", error });
      throw error;
    }
  }

  #throwIfEnded(): void {
    this.throwIfLost();
    if (this.#state.is !== "held") throw new LockLostError(this.key, `it was ${this.#state.is}`);
  }

  #lose(why: string, cause?: unknown): void {
    const error = new LockLostError(this.key, why, cause ? { cause } : undefined);
    this.#state = { is: "lost", error };
    this.#controller?.abort(error);
    this.#reporter.emit({ type: "lost", fence: this.fence, error });
    this.#ended();
  }
}
