import { LockStoreError } from "../../support/errors.ts";
import { HEARTBEAT } from "../store/protocol.ts";
import { jitter, now } from "../../support/time.ts";

const FIRST_POLL = 40;
const LONGEST_POLL = 1_000;
/** Polls average one in this long at most, after a burst of `FREE_POLLS`. */
const POLL_BUDGET = 1_100;
const FREE_POLLS = 7;
/** So many wait in this process that its streams have run out. Quick polls by all of them would cost too much. */
const CROWDED_POLL = 600;
const QUICK_RETRY = 100;
/** How long a wait goes on while the store fails every request. */
export const PATIENCE = 10_000;

/** How a waiter learns of a change: by push, by a stream that is still opening, or only by asking. */
export type Hearing = "push" | "opening" | "polling" | "polling in a crowd";

/** When a waiter sends its next request. Times count from the last one's sending, so a slow network adds nothing. */
export class Pace {
  /** Waiters in front, at the last answer. */
  ahead = 0;
  /** Whether the last request was sent only because it had been a while. */
  wasRoutine = true;
  #sentAt = now();
  #answeredAt = now();
  /** When something may have changed. */
  #dueAt = Infinity;
  #polls = 0;
  #backOff = jitter(FIRST_POLL, 0.25);
  #budgetAt = 0;
  /** Set while requests fail: when the first of them was sent, and when to send the next. */
  #outage?: { since: number; retryAt: number };

  /** `schedule` replaces heartbeats, polls and prompts. */
  constructor(private schedule?: (hearing: Hearing) => number) {}

  get isFailing(): boolean {
    return this.#outage !== undefined;
  }

  nextAt(hearing: Hearing): number {
    if (this.schedule) return Math.max(this.schedule(hearing), this.#outage?.retryAt ?? 0);
    if (this.#dueAt === 0) return 0;
    if (this.#outage) return this.#outage.retryAt;
    if (hearing === "push") return Math.min(this.#sentAt + HEARTBEAT, this.#dueAt);
    const pauses = {
      "opening": LONGEST_POLL,
      "polling": this.#backOff,
      "polling in a crowd": Math.max(this.#backOff, CROWDED_POLL),
    };
    const routine = this.#answeredAt + pauses[hearing];
    const wanted = Math.min(routine, this.#sentAt + HEARTBEAT, this.#dueAt);
    return Math.max(wanted, this.#budgetAt - (FREE_POLLS - 1) * POLL_BUDGET);
  }

  /** Asks for a request in `ms`. It may put off an earlier time only if it `supersedes` that. */
  lookIn(ms: number, supersedes = false): void {
    const at = ms > 0 ? now() + ms + 1 : 0;
    this.#dueAt = supersedes && this.#dueAt > 0 ? at : Math.min(at, this.#dueAt);
  }

  sending(hearing: Hearing): void {
    this.#sentAt = now();
    this.wasRoutine = !this.schedule && this.#dueAt > now();
    if (hearing !== "push" && this.#dueAt > 0) {
      this.#polls++;
      this.#budgetAt = Math.max(this.#budgetAt, now()) + POLL_BUDGET;
    }
    this.#dueAt = Infinity;
  }

  answered(due = Infinity, ahead = 0): void {
    this.#answeredAt = now();
    this.#outage = undefined;
    this.lookIn(Math.max(due, 1));
    if (ahead < this.ahead) this.#polls = 0;
    this.ahead = ahead;
    this.#backOff = jitter(Math.min(FIRST_POLL * (ahead + 1) * 2 ** this.#polls, LONGEST_POLL), 0.25);
  }

  /**
   * Lets a brief outage pass, and throws anything else. A store in trouble gets no more than its usual heartbeats. Only
   * a first failure that may have cost a hand-over is made up for at once.
   */
  failed(error: unknown): void {
    const since = this.#outage?.since ?? this.#sentAt;
    if (!(error instanceof LockStoreError) || this.#sentAt - since >= PATIENCE) throw error;
    const isUrgent = !this.wasRoutine && !this.#outage;
    this.#outage = { since, retryAt: this.#sentAt + (isUrgent ? QUICK_RETRY : HEARTBEAT) };
  }
}
