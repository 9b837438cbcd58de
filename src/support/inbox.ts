import { after, ignore } from "./time.ts";

/** Events for one reader, in the order posted. Posting runs none of the reader's code. */
export class Inbox<Event> {
  #events: Event[] = [];
  #wake = ignore;

  post(event: Event): void {
    this.#events.push(event);
    this.#wake();
  }

  /** Gives the next event, or undefined if none comes within `ms`. */
  async next(ms: number): Promise<Event | undefined> {
    if (!this.#events.length && ms > 0) {
      const { promise, resolve } = deferred<void>();
      const cancelTimer = after(Math.ceil(ms), resolve);
      this.#wake = resolve;
      await promise;
      cancelTimer();
    }
    return this.#events.shift();
  }
}

/** `Promise.withResolvers`, which Node 20 lacks. */
export function deferred<T>(): { promise: Promise<T>; resolve(value: T): void } {
  let resolve!: (value: T) => void;
  return { promise: new Promise<T>((settle) => resolve = settle), resolve };
}
