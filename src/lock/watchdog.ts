import { perScope } from "../redis/knowledge.ts";
import {
  type Extension,
  idOf,
  type Interruption,
  type RequestOptions,
  type Store,
  type Term,
} from "./store/protocol.ts";
import { after, ignore, now, since, type Stamp, stamp } from "../support/time.ts";
import type { Emit } from "./events.ts";
import type { Settings } from "./options.ts";
import { type HeldGrant, timeLeft } from "./store/grant.ts";
import { listenForInterruption } from "./waiting/listening.ts";

/**
 * How a lease hears at once that another call of its owner, in this process, has extended it. It is plain data that
 * the lease reads for itself, by its token's id, so that nothing of one lease runs in another's call.
 */
const extensionsOf = perScope<{ latest?: Extension }>();

interface Holder {
  onLost(why: string, cause?: unknown): void;
  onInterrupted(interruption: Interruption): void;
}

/** Keeps one lease's clock: renews in time, and declares the loss when it could not. */
export class Watchdog {
  #stopped = false;
  #cancelTimer = ignore;
  /** Stops waiting for the watchdog's own renewals, so that their deadlines do not outlive the lease. */
  #requests?: AbortController;
  /** The last renewal that may have shortened the lease. What the store said before it is out of date. */
  #shortened = 0;
  #lastFailure: unknown;
  /** For a lease that is not renewed, but that its owner's other calls may extend. */
  #extensions?: { latest?: Extension };
  #stopListening = ignore;
  /** The store knows of a stream that is open. */
  #isListening = false;
  #interruptedAt?: Stamp;

  constructor(
    private store: Store,
    private grant: HeldGrant,
    private settings: Settings,
    private emit: Emit,
    private holder: Holder,
  ) {
    for (const extension of grant.extended ?? []) {
      const ofOtherLease = extensionsOf(store).get(extension.id);
      if (ofOtherLease) ofOtherLease.latest = extension;
    }
    if (grant.owned && !settings.renew) extensionsOf(store).set(idOf(grant.token), this.#extensions = {});
    if (grant.renewAt === undefined) this.#adopt(grant.term);
    else this.#arm();
    const source = grant.interruptible && store.wakeups(grant.token);
    if (source) {
      this.#stopListening = listenForInterruption(source, {
        onLive: (channel) => this.#checkIn(channel),
        onDown: () => {
          this.#isListening = false;
          this.#arm();
        },
        onInterrupted: holder.onInterrupted,
      });
    }
  }

  /** The lease's time ends at `maxHold`. */
  get isFinal(): boolean {
    const { term, limit } = this.grant;
    return Boolean(term.final || limit && timeLeft(limit) <= timeLeft(term));
  }

  /** Reads the clock, and declares the loss if the timer has not had the chance to. */
  remaining(): number {
    if (this.#stopped) return 0;
    this.#takeExtension();
    const left = this.#left();
    if (!left) this.#lose(this.#whyOver(), this.#lastFailure);
    return left;
  }

  /** The lease is renewed as before, and lost when its grace is over. */
  startGrace(): void {
    this.#interruptedAt = stamp();
    this.#stopListening();
    this.#arm();
  }

  /** A loss goes to the holder. A failure is thrown. */
  async renew(kind: "prolong" | "set", ttl: number, options?: RequestOptions): Promise<void> {
    if (await this.#send(kind, ttl, options)) this.emit({ type: "renewed", fence: this.grant.fence });
  }

  /** Whether another process could take the lease over as it is. */
  get isReadyForHandle(): boolean {
    return !this.grant.provisional && this.settings.localTurns === 1;
  }

  /** Gives the lease a full term, and makes the store enforce a `maxHold` that only this process knew of. */
  async prepareHandle(): Promise<void> {
    const { limit, term } = this.grant;
    const maxHold = limit ? Math.ceil(limit.span - since(limit.from)) : undefined;
    const ttl = Math.max(this.settings.ttl, timeLeft(term));
    await (maxHold ? this.#send("set", Math.min(ttl, maxHold), {}, maxHold) : this.#send("prolong", ttl));
  }

  stop(): void {
    this.#stopped = true;
    this.#cancelTimer();
    this.#requests?.abort();
    this.#stopListening();
    const id = idOf(this.grant.token);
    if (this.#extensions && extensionsOf(this.store).get(id) === this.#extensions) extensionsOf(this.store).delete(id);
  }

  /** Says whether the answer was taken. */
  async #send(kind: "prolong" | "set", ttl: number, options?: RequestOptions, maxHold?: number): Promise<boolean> {
    const { grant } = this;
    const renewal = { kind, ttl: Math.ceil(ttl), seq: ++grant.seq, maxHold };
    if (!this.remaining()) return false;
    if (kind === "set") {
      // The store may shorten the lease without our ever hearing back, so stop believing in the longer one first.
      this.#shortened = renewal.seq;
      const shorter = { from: stamp(), span: renewal.ttl };
      if (timeLeft(shorter) < timeLeft(grant.term)) this.#adopt(shorter);
    }
    const renewed = await this.store.renew(grant, renewal, options);
    if (!this.remaining()) return false;
    if (!renewed) {
      this.#lose("the store no longer has it");
      return false;
    }
    grant.provisional = false;
    grant.seq = Math.max(grant.seq, renewed.seq);
    this.#lastFailure = undefined;
    // After the term is taken, since the holder's listeners may end the lease.
    const { interrupted } = renewed;
    if (interrupted) queueMicrotask(() => this.holder.onInterrupted(interrupted));
    if (renewal.seq < this.#shortened) return false;
    const longer = timeLeft(renewed.term) > timeLeft(grant.term) ? renewed.term : grant.term;
    this.#adopt({ ...longer, final: renewed.term.final });
    return true;
  }

  /** An extension counts if it is on all of the keys, and came in time, and after the last shortening. */
  #takeExtension(): void {
    const { term, keys, seq } = this.#extensions?.latest ?? {};
    if (!term) return;
    this.#extensions!.latest = undefined;
    const left = timeLeft(this.grant.term);
    const applies = keys === this.grant.keys.length && seq! >= this.#shortened;
    if (applies && left > 0 && timeLeft(term) > left) this.#adopt(term);
  }

  #left(): number {
    const { term, limit } = this.grant;
    return Math.min(timeLeft(term), limit ? timeLeft(limit) : Infinity, this.#graceLeft());
  }

  #graceLeft(): number {
    return this.#interruptedAt ? Math.max(this.grant.interruptible!.grace - since(this.#interruptedAt), 0) : Infinity;
  }

  #whyOver(): string {
    if (!this.#graceLeft()) return "it was interrupted, and did not stop within its grace";
    return this.isFinal ? "it reached maxHold" : "it was not renewed in time";
  }

  /** Tells the store where the holder listens, and learns of an interruption that came before it did. */
  #checkIn(channel: string | undefined): void {
    this.grant.interruptible!.channel = channel;
    const { signal } = this.#requests ??= new AbortController();
    const ttl = this.settings.renew ? this.settings.ttl : 0;
    this.#send("prolong", ttl, { signal }).then(() => this.#isListening = true, () => {
      if (this.#stopped) return;
      // A renewal does the same.
      this.grant.renewAt = Math.min(this.grant.renewAt!, now() + 1_000);
      this.#arm();
    });
  }

  #adopt(term: Term): void {
    const { grant } = this;
    const left = timeLeft(term);
    grant.term = term;
    // A lease that is not renewed asks, as late as is safe, whether another process has extended it.
    const lead = this.settings.renew ? Math.min(left, this.settings.ttl) * 2 / 3 : 100 + 3 * grant.roundTrip;
    grant.renewAt = left > lead ? now() + Math.max(left - lead, term.final ? this.settings.ttl / 3 : 0) : Infinity;
    this.#arm();
  }

  #asksStore(): boolean {
    // Renewing gains a final lease no time, but without a stream it is the only way to hear of an interruption.
    if (this.isFinal) return Boolean(this.grant.interruptible) && !this.#isListening && !this.#interruptedAt;
    return this.settings.renew || this.grant.owned;
  }

  #arm(): void {
    const untilRenewal = this.#asksStore() ? this.grant.renewAt! - now() : Infinity;
    this.#cancelTimer();
    this.#cancelTimer = after(Math.ceil(Math.min(untilRenewal, this.#left())), () => this.#tick());
  }

  #tick(): void {
    const left = this.remaining();
    if (!left) return;
    if (!this.#asksStore() || now() < this.grant.renewAt!) return this.#arm();
    // The retry is set before the answer comes, so that a renewal that hangs is survived like one that fails.
    const pause = Math.max(Math.min(Math.max(left / 2, this.grant.term.span / 20), 5_000), 15);
    this.grant.renewAt = now() + pause;
    this.#arm();
    // It times out before the retry after that, which a store that hangs is then spared. See redis/hang.ts.
    const options = { signal: (this.#requests ??= new AbortController()).signal, timeout: Math.max(left * 0.7, pause) };
    const { renew, ttl } = this.settings;
    const sent = renew ? this.renew("prolong", ttl, options) : this.#send("prolong", 0, options);
    sent.catch((error) => {
      if (this.#stopped) return;
      this.#lastFailure = error;
      this.emit({ type: "error", during: "renew", error });
    });
  }

  #lose(why: string, cause?: unknown): void {
    this.stop();
    this.holder.onLost(why, cause);
  }
}
