// The caller whose item came last tries to run the burst when it is due. The others stand by until they hear that `run`
// has been called, in case it has left or died. They follow the burst by push, so that they seldom have to ask.
import { now } from "../support/time.ts";
import { HEARTBEAT } from "../lock/store/protocol.ts";
import { isCancelled, type Place, type View } from "./burst.ts";

/** How long those who stand by leave to the caller that should run, beyond three round trips. */
const GRACE = 250;
export const FIRST_POLL = 100;
const LONGEST_PAUSE = 600_000;

/** When one caller asks the store. */
export class Schedule {
  #number: number;
  #standsBy: boolean;
  #view!: View;
  #dueAt = 0;
  #latestAt = 0;
  #startedAt = now();
  /** A run is in the way, or the store has failed. */
  #notBefore = 0;
  #refusals = 0;
  #requests = 1;
  /** Wake-ups do arrive. */
  #hasHeard = false;

  constructor({ number, view, standsBy = false }: Place, private roundTrip: number) {
    this.#number = number;
    this.#standsBy = standsBy;
    this.note(view);
  }

  /** A run has had the item, or it was cancelled. */
  get isOver(): boolean {
    return this.#number <= this.#view.taken || isCancelled(this.#number, this.#view);
  }

  /** A runner has been granted the item, and should soon say that it has called `run`. */
  get #isGranted(): boolean {
    return this.#number <= this.#view.granted;
  }

  get #isLeader(): boolean {
    const { ripe, leader } = this.#view;
    return !this.#isGranted && !this.#standsBy && (this.#number === ripe || this.#number === leader);
  }

  /** Without wake-ups, a caller that stands by saves its fourth request for when the burst is sure to be due. */
  get nextAt(): number {
    if (this.#isLeader) return Math.max(this.#dueAt, this.#notBefore);
    if (this.#isGranted && this.#refusals) return this.#notBefore;
    const isLast = !this.#hasHeard && this.#requests >= 3;
    return Math.max(isLast ? this.#latestAt : 0, this.#dueAt, this.#notBefore) + GRACE + 3 * this.roundTrip;
  }

  /** Takes in a wake-up, unless it is about another burst. */
  hear(view: View): void {
    if (view.id !== this.#view.id) return;
    this.#hasHeard = true;
    this.note(view);
  }

  /** Takes in a view, unless it has a later one. Says whether it did. */
  note(view: View): boolean {
    const before: View | undefined = this.#view;
    if (before && before.id === view.id && view.version < before.version) return false;
    this.#view = view;
    const hasRunChanged = before && (before.isRunning && !view.isRunning || before.granted < view.granted);
    if (hasRunChanged && (this.#isGranted || !view.isRunning)) {
      this.#notBefore = now();
      this.#refusals = 0;
    }
    if (this.#number > view.ripe) {
      this.#dueAt = now() + view.due;
      this.#latestAt = now() + view.latest;
    } else if (!before || this.#number > before.ripe) {
      this.#dueAt = this.#latestAt = now();
    }
    return true;
  }

  countRequest(): void {
    this.#requests++;
  }

  /** The end of the run in the way is pushed. Its holder's death is not, and may be `retryAfter` away. */
  noteRefusal(retryAfter: number, isPushed: boolean): void {
    this.#standsBy = false;
    const doubling = 2 ** this.#refusals++;
    if (this.#isGranted) return this.pause(Math.min(2 * FIRST_POLL * doubling, retryAfter + 1));
    const ofLeader = isPushed ? HEARTBEAT * doubling : Math.min(FIRST_POLL * doubling, 1_000);
    const ofOthers = Math.min(Math.max(retryAfter, 3 * (now() - this.#startedAt)), LONGEST_PAUSE);
    this.pause(this.#isLeader ? Math.min(ofLeader, retryAfter + 1) : ofOthers);
  }

  pause(ms: number): void {
    this.#notBefore = now() + ms;
  }
}
