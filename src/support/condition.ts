import { isWorkers } from "./runtime.ts";
import { ignore, within } from "./time.ts";

export interface Watch {
  /** Looks at the data. */
  isMet(): boolean;
  /** Milliseconds until the caller gives up. */
  timeLeft(): number;
  /** Milliseconds until the next look, if no `notify` comes. On Workers none does. */
  nap(): number;
  signals: (AbortSignal | undefined)[];
}

/**
 * One caller's wait for a change in plain data that it shares with others in its process. On Workers, where one request
 * may not wake another, it looks at the data with a timer of its own.
 */
export class Condition {
  #wake = ignore;

  /** Has the waiter look now. It runs none of the waiter's code. */
  notify(): void {
    this.#wake();
  }

  /** For a condition that the caller has found not to be met. Gives false if the time runs out first. */
  async wait({ isMet, timeLeft, nap, signals }: Watch): Promise<boolean> {
    while (timeLeft() > 0) {
      const notified = new Promise<void>((resolve) => this.#wake = isWorkers() ? ignore : resolve);
      await within(notified, Math.ceil(Math.min(timeLeft(), nap())), ignore, ...signals);
      // One may have aborted just after the wake-up.
      for (const signal of signals) signal?.throwIfAborted();
      if (isMet()) return true;
    }
    return false;
  }
}
