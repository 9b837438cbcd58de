import { LockBusyError, LockDeadlockError, LockStoreError } from "../errors.ts";
import type { Answer, Claim, Grant, Queued, Store, Wakeup } from "../store/types.ts";
import { ignore, jitter, since, sleep, within } from "../time.ts";
import type { Reporter } from "./events.ts";
import type { Settings } from "./options.ts";
import { Sleeper } from "./sleeper.ts";
import { timeLeft } from "./term.ts";

/** How long a failed or cancelled call waits to hear that it has left the queue. */
const FAREWELL = 1_000;
/** How many grants in a row may arrive too late to use. */
const MAX_SPOILT = 3;

/** Called when a call really has to wait. It may give one more signal that cancels the wait. */
export type OnQueued = () => AbortSignal | undefined;

/** One call's way to a grant. However it fails, it leaves the queue and gives back a grant that raced it. */
export class Wait {
  #token = crypto.randomUUID();
  #end: number;
  #signal: AbortSignal | undefined;
  #stopListening = ignore;

  constructor(
    private store: Store,
    private claim: Claim,
    private settings: Settings,
    private reporter: Reporter,
    private onQueued?: OnQueued,
  ) {
    this.#end = performance.now() + settings.wait;
    this.#signal = settings.signal;
  }

  async run(): Promise<Grant> {
    const key = this.claim.keys[0];
    this.#signal?.throwIfAborted();
    let answer: Answer;
    try {
      answer = await this.#ask(this.settings.wait > 0);
      if (answer.status === "queued") answer = await this.#queue(answer);
      else if (answer.status === "busy" && !this.store.wakeups) answer = await this.#backOff(answer);
    } catch (error) {
      const left = this.store.release({ keys: this.claim.keys, token: this.#token, fence: 0 }, 0, {}).then(
        ignore,
        ignore,
      );
      this.reporter.keepAlive(left);
      await within(left, FAREWELL, ignore);
      throw error;
    } finally {
      this.#stopListening();
    }
    if (answer.status === "granted") return answer;
    throw answer.status === "busy" ? new LockBusyError(key, answer) : new LockDeadlockError(key);
  }

  /** One turn. A grant that is provisional, or has run out on the way here, is asked for again. */
  async #ask(stay: boolean, ticket?: string, timeout?: number): Promise<Answer> {
    for (let tries = 0; tries < MAX_SPOILT; tries++) {
      const turn = { token: this.#token, stay, ticket, again: tries > 0 || undefined };
      const answer = await this.store.acquire(this.claim, turn, { timeout, signal: this.#signal });
      if (answer.status !== "granted" || !answer.provisional && timeLeft(answer.term) > 0) return answer;
    }
    throw new LockStoreError("timeout", this.claim.keys[0], new Error("each grant ran out before it arrived"));
  }

  async #queue(first: Queued): Promise<Answer> {
    const interrupt = this.#startWaiting();
    let latest = first;
    let pushed: Grant | undefined;
    const subscribe = this.store.wakeups?.(this.claim, this.#token, () => latest);
    const sleeper: Sleeper<Wakeup> = new Sleeper(this.#end - performance.now(), subscribe, (wakeup) => {
      if (wakeup.status === "due") return sleeper.wakeIn(wakeup.due);
      // With too little of it left to be sure of a renewal, or no renewal to come, claim it by a request instead.
      const ample = timeLeft(wakeup.term) > (wakeup.provisional ? 1_000 : this.settings.ttl / 2);
      if (!ample || wakeup.provisional && !this.settings.renew) return sleeper.wakeIn(0);
      pushed = wakeup;
      interrupt.abort();
    });
    // A heartbeat that hangs must be given up in time for another.
    const timeout = 1_500 + 3 * since(first.sent);
    try {
      sleeper.answered(first.due, first.ahead);
      while (true) {
        await sleeper.sleep(this.#signal);
        // The last turn takes the key if it can, and leaves the queue if not.
        const stay = !sleeper.timeIsUp;
        const answer = await this.#ask(stay, latest.ticket, stay ? timeout : undefined).catch((e) => sleeper.failed(e));
        if (!answer) continue;
        if (answer.status !== "queued") return answer;
        if (answer.lapsed) sleeper.close();
        latest = answer;
        sleeper.answered(answer.due, answer.ahead);
      }
    } catch (error) {
      if (pushed) return pushed;
      throw error;
    } finally {
      sleeper.close();
    }
  }

  /** For a store without a queue. A refused token stays refused, so each try has a new one. */
  async #backOff(first: Answer): Promise<Answer> {
    let answer = first;
    for (let tries = 0; answer.status === "busy" && performance.now() < this.#end; tries++) {
      if (!tries) this.#startWaiting();
      const pause = jitter(Math.min(10 * 2 ** tries, 400, answer.retryAfter + 10), 1.5);
      await sleep(Math.min(pause, Math.ceil(this.#end - performance.now())), this.#signal);
      this.#token = crypto.randomUUID();
      answer = await this.#ask(false);
    }
    return answer;
  }

  /** From here on, `#signal` follows the caller's signals and the controller that this gives. */
  #startWaiting(): AbortController {
    this.reporter.emit({ type: "queued" });
    const controller = new AbortController();
    const signals = [this.#signal, this.onQueued?.()].filter((signal) => signal !== undefined);
    const follow = () => signals.forEach((signal) => signal.aborted && controller.abort(signal.reason));
    signals.forEach((signal) => signal.addEventListener("abort", follow));
    this.#stopListening = () => signals.forEach((signal) => signal.removeEventListener("abort", follow));
    follow();
    this.#signal = controller.signal;
    return controller;
  }
}
