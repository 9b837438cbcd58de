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
/** How long a wait goes on while the store fails every request. */
export const PATIENCE = 10_000;

/** How a waiter learns of a change: by push, by a stream that is still opening, or only by asking. */
export type Hearing = "push" | "opening" | "polling" | "polling in a crowd";

/** When a waiter sends its next request. Times count from the last one's sending, so a slow network adds nothing. */
export class Pace {
  #sentAt = now();
  #answeredAt = now();
  /** When something may have changed. */
  #dueAt = Infinity;
  #ahead = 0;
  #polls = 0;
  #backOff = jitter(FIRST_POLL, 0.25);
  #budgetAt = 0;
  #failingSince = Infinity;
  #retryAt = 0;

  /** `schedule` replaces heartbeats, polls and prompts. */
  constructor(private schedule?: (hearing: Hearing) => number) {}

  get ahead(): number {
    return this.#ahead;
  }

  /** Whether there is a reason to ask now, other than that it has been a while. */
  get isPrompted(): boolean {
    return this.schedule !== undefined || this.#dueAt <= now();
  }

  nextAt(hearing: Hearing): number {
    if (this.schedule) return Math.max(this.schedule(hearing), this.#retryAt);
    if (hearing === "push") return Math.min(this.#sentAt + HEARTBEAT, this.#dueAt);
    const pauses = {
      "opening": LONGEST_POLL,
      "polling": this.#backOff,
      "polling in a crowd": Math.max(this.#backOff, CROWDED_POLL),
    };
    const routine = this.#answeredAt + pauses[hearing];
    const wanted = Math.min(routine, this.#sentAt + HEARTBEAT, this.#dueAt);
    return this.#dueAt === 0 ? 0 : Math.max(wanted, this.#budgetAt - (FREE_POLLS - 1) * POLL_BUDGET);
  }

  /** Asks for a request in `ms`. It may put off an earlier time only if it `supersedes` that. */
  lookIn(ms: number, supersedes = false): void {
    const at = ms > 0 ? now() + ms + 1 : 0;
    this.#dueAt = supersedes && this.#dueAt > 0 ? at : Math.min(at, this.#dueAt);
  }

  sending(hearing: Hearing): void {
    this.#sentAt = now();
    if (hearing !== "push" && this.#dueAt > 0) {
      this.#polls++;
      this.#budgetAt = Math.max(this.#budgetAt, now()) + POLL_BUDGET;
    }
    this.#dueAt = Infinity;
  }

  answered(due = Infinity, ahead = 0): void {
    this.#answeredAt = now();
    this.#failingSince = Infinity;
    this.lookIn(Math.max(due, 1));
    if (ahead < this.#ahead) this.#polls = 0;
    this.#ahead = ahead;
    this.#backOff = jitter(Math.min(FIRST_POLL * (ahead + 1) * 2 ** this.#polls, LONGEST_POLL), 0.25);
  }

  /** Lets a brief outage pass, and throws anything else. */
  failed(error: unknown): void {
    this.#failingSince = Math.min(this.#failingSince, now());
    const silence = now() - this.#failingSince;
    if (!(error instanceof LockStoreError) || silence > PATIENCE) throw error;
    this.#retryAt = now() + jitter(Math.min(100 + silence / 4, 800), 0.25);
    this.lookIn(this.#retryAt - now());
    this.#backOff = Infinity;
  }
}
