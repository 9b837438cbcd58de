import { LockStoreError } from "../errors.ts";
import { HEARTBEAT } from "../store/types.ts";
import type { Subscribe } from "../store/wakeups.ts";
import { ignore, jitter, within } from "../time.ts";

const POLL = { first: 40, longest: 1_000, spread: 0.25 };
/** Polls average one in this many milliseconds at most, after a burst of `FREE_POLLS`. */
const POLL_BUDGET = 1_100;
const FREE_POLLS = 7;
const REOPEN_AFTER = 10_000;
/** How long a wait goes on while the store fails every request. */
const PATIENCE = 10_000;

/** Paces a waiter: long sleeps while its stream is live, backed-off polls while it is not, retries in an outage. */
export class Sleeper<Message> {
  #stream: "opening" | "live" | "down" = "down";
  #openedAt = -Infinity;
  #close = ignore;
  /** Something has happened since the last request was sent. */
  #rung = false;
  #due = Infinity;
  #interrupt = ignore;
  #polls = 0;
  #ahead = 0;
  #budgetAt = 0;
  #heardAt = performance.now();
  #end: number;

  constructor(
    wait: number,
    private subscribe?: Subscribe<Message>,
    private onMessage = (_: Message) => this.wakeIn(0),
  ) {
    this.#end = performance.now() + wait;
  }

  get timeIsUp(): boolean {
    return performance.now() >= this.#end;
  }

  /** Replaces the time at which to look, however the stream is doing. */
  wakeIn(ms: number): void {
    if (ms <= 0) this.#rung = true;
    else this.#due = performance.now() + ms + 1;
    this.#interrupt();
  }

  /** Notes an answer. A `due` that was pushed meanwhile is at least as fresh, so it stays. */
  answered(due = Infinity, ahead = 0): void {
    this.#heardAt = performance.now();
    if (this.#due === Infinity) this.wakeIn(Math.max(due, 1));
    if (ahead < this.#ahead) this.#polls = 0;
    this.#ahead = ahead;
  }

  /** Lets a brief outage pass, and throws anything else. */
  failed(error: unknown): void {
    const silence = performance.now() - this.#heardAt;
    if (!(error instanceof LockStoreError) || this.timeIsUp || silence > PATIENCE) throw error;
    this.wakeIn(jitter(Math.min(100 + silence / 4, 800), 0.25));
  }

  /** Resolves when it is time for the next request. */
  async sleep(signal?: AbortSignal): Promise<void> {
    const from = performance.now();
    if (this.#stream === "down" && from - this.#openedAt > REOPEN_AFTER) this.#open();
    const backOff = jitter(Math.min(POLL.first * (this.#ahead + 1) * 2 ** this.#polls, POLL.longest), POLL.spread);
    while (!this.#rung) {
      const left = Math.min(this.#nextLook(from, backOff), this.#end) - performance.now();
      if (left <= 0) break;
      await within(new Promise<void>((resolve) => this.#interrupt = resolve), Math.ceil(left), ignore, signal);
    }
    if (this.#stream !== "live") {
      this.#polls++;
      this.#budgetAt = Math.max(this.#budgetAt, performance.now()) + POLL_BUDGET;
    }
    this.#rung = false;
    this.#due = Infinity;
  }

  /** Closes the stream. Further sleeps poll, until it is time to try a new one. */
  close(): void {
    this.#close();
    this.#close = ignore;
    this.#stream = "down";
  }

  #nextLook(from: number, backOff: number): number {
    if (this.#stream === "live") return Math.min(from + HEARTBEAT, this.#due);
    const wanted = Math.min(from + (this.#stream === "opening" ? POLL.longest : backOff), this.#due);
    return Math.max(wanted, this.#budgetAt - (FREE_POLLS - 1) * POLL_BUDGET);
  }

  #open(): void {
    if (!this.subscribe) return;
    this.#stream = "opening";
    this.#openedAt = performance.now();
    this.#close = this.subscribe({
      // What was published before the stream opened is lost, so look once more.
      live: () => {
        this.#stream = "live";
        this.wakeIn(0);
      },
      message: this.onMessage,
      down: () => {
        this.#stream = "down";
        this.#interrupt();
      },
    });
  }
}
