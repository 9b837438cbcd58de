import type { Renewal, Renewed, Term } from "../store/types.ts";
import { after, ignore, stamp } from "../time.ts";
import { timeLeft } from "./term.ts";

/** What a watchdog works for. */
interface Ward {
  ttl: number;
  renews: boolean;
  send(renewal: Renewal, signal?: AbortSignal): Promise<Renewed | null>;
  renewed(): void;
  failed(error: unknown): void;
  lost(why: string, cause?: unknown): void;
}

/** Keeps one lease's clock: renews in time, and declares the loss when it could not. */
export class Watchdog {
  #cancelTimer = ignore;
  #stopped = false;
  /** Stops waiting for the watchdog's own renewals, so that their deadlines do not outlive the lease. */
  #requests?: AbortController;
  /** The last renewal that may have shortened the lease. Answers to earlier ones are out of date. */
  #shortened = 0;
  #lastFailure: unknown;

  constructor(private term: Term, private seq: number, private ward: Ward) {
    this.#schedule();
  }

  /** The term ends at `maxHold`. */
  get final(): boolean {
    return this.term.final;
  }

  /** Reads the clock, and declares the loss if the timer has not had the chance to. */
  remaining(): number {
    if (this.#stopped) return 0;
    const left = timeLeft(this.term);
    if (!left) this.#lose(this.term.final ? "it reached maxHold" : "it was not renewed in time", this.#lastFailure);
    return left;
  }

  /** Sets the time left to `ttl` if `exact`, else to at least that. The ward hears of a loss; a failure is thrown. */
  async renew(ttl: number, exact: boolean, signal?: AbortSignal): Promise<void> {
    if (!this.remaining()) return;
    const seq = ++this.seq;
    if (exact) {
      // The store may shorten the lease without our ever hearing back, so stop believing in the longer one first.
      this.#shortened = seq;
      const shorter = { from: stamp(), span: ttl, final: false };
      if (timeLeft(shorter) < timeLeft(this.term)) this.#adopt(shorter);
    }
    const renewed = await this.ward.send({ ttl: Math.ceil(ttl), seq, exact }, signal);
    if (!this.remaining()) return;
    if (!renewed) return this.#lose("the store no longer has it");
    this.seq = Math.max(this.seq, renewed.seq);
    this.#lastFailure = undefined;
    if (seq < this.#shortened) return;
    const longer = timeLeft(renewed.term) > timeLeft(this.term) ? renewed.term : this.term;
    this.#adopt({ ...longer, final: renewed.term.final });
    this.ward.renewed();
  }

  stop(): void {
    this.#stopped = true;
    this.#cancelTimer();
    this.#requests?.abort();
  }

  #adopt(term: Term): void {
    this.term = term;
    this.#schedule();
  }

  #schedule(): void {
    const left = timeLeft(this.term);
    this.#arm(left, left - Math.min(left, this.ward.ttl) * 2 / 3);
  }

  #arm(left: number, untilRenewal: number): void {
    this.#cancelTimer();
    const renewing = this.ward.renews && !this.term.final;
    this.#cancelTimer = after(Math.ceil(renewing ? Math.min(untilRenewal, left) : left), () => this.#tick());
  }

  // The retry is set before the answer comes, so that a renewal that hangs is survived like one that fails.
  #tick(): void {
    const left = this.remaining();
    if (!left) return;
    this.#arm(left, Math.max(Math.min(left / 2, 5_000), 15));
    if (!this.ward.renews || this.term.final) return;
    this.renew(this.ward.ttl, false, (this.#requests ??= new AbortController()).signal).catch((error) => {
      if (this.#stopped) return;
      this.#lastFailure = error;
      this.ward.failed(error);
    });
  }

  #lose(why: string, cause?: unknown): void {
    this.stop();
    this.ward.lost(why, cause);
  }
}
