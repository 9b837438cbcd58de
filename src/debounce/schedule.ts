// When one caller of a burst tries to run it. A burst may have a thousand callers, so they send no heartbeats. Each
// follows the burst by its wake-ups, and tries only when the run is its own to make, or is overdue.
import { now } from "../support/time.ts";
import type { Source } from "../redis/channels.ts";
import { HEARTBEAT } from "../lock/store/protocol.ts";
import { type Hearing, PATIENCE } from "../lock/waiting/pace.ts";
import { isSettled, type Place, type View } from "./burst.ts";

/** How long the others leave to the caller that should run, beyond three round trips. */
const GRACE = 250;
const FIRST_POLL = 100;
const LONGEST_POLL = 1_000;
const LONGEST_PAUSE = 600_000;

type Role =
  /** Its item is the last of the next run, which it starts when that is due. */
  | "leader"
  /** It starts that run if the leader has left or died. */
  | "stand-in"
  /** A runner has been granted its item. It takes over if that runner never gets as far as `run`. */
  | "passenger";

/** What came of the last try. It is `clear` before the first, and once the run that was in the way has changed. */
type LastTry = { at: number } & ({ was: "clear" | "unanswered" | "early" } | { was: "refused"; leaseLeft: number });

export class Schedule {
  readonly number: number;
  #view: View;
  #startedAt = now();
  /** When the item is due, and when it is due however many calls come. */
  #dueAt = now();
  #latestAt = now();
  #lastTry: LastTry = { was: "clear", at: -Infinity };
  /** How often the present run has been in the way. */
  #refusals = 0;
  /** A caller that hears no wake-up makes four requests: its addition, these, and one when the burst must be due. */
  #spareRequests = 2;
  /** What was published before the stream opened is lost, so it covers only the tries that were sent after that. */
  #stream: "not open" | "opened since the last try" | "covers the last try" = "not open";

  constructor(private place: Place, private roundTrip: number) {
    this.number = place.number;
    this.#view = place.view;
    this.#note(place.view);
  }

  get isOver(): boolean {
    return isSettled(this.number, this.#view);
  }

  /** The time of the next try, by `now()`. */
  nextAt(hearing: Hearing): number {
    if (this.isOver) return 0;
    const role = this.#role;
    const pauseEndsAt = this.#lastTry.at + this.#pause(role, hearing);
    if (role === "leader") return Math.max(this.#dueAt, pauseEndsAt);
    if (role === "passenger" && this.#refusals) return pauseEndsAt;
    return Math.max(this.#spareRequests > 0 ? this.#dueAt : this.#latestAt, pauseEndsAt) + GRACE + 3 * this.roundTrip;
  }

  noteTry(): void {
    this.#spareRequests--;
    this.#lastTry = { was: "unanswered", at: now() };
    if (this.#stream !== "not open") this.#stream = "covers the last try";
  }

  /** Takes in the reply to a try that got no lease. `leaseLeft` is given if a run was in the way. */
  noteReply(view: View, leaseLeft?: number): void {
    // A wake-up may have overtaken the reply, with the news that the run in the way has ended.
    if (this.#note(view) && leaseLeft !== undefined) {
      this.#lastTry = { was: "refused", at: now(), leaseLeft };
      this.#refusals++;
      this.place = { ...this.place, standsBy: false };
    } else this.#lastTry = { was: view.due > 0 ? "clear" : "early", at: now() };
  }

  /** Takes in wake-ups from one stream at most. Most only put the burst off, and those are not passed on. */
  follow({ known, subscribe }: Source<View>): Source<View> {
    let hasTried = false;
    return {
      known,
      subscribe: (post, ahead) => {
        if (hasTried) return undefined;
        hasTried = true;
        this.#spareRequests--;
        return subscribe((event) => {
          if (event.type === "live") this.#stream = "opened since the last try";
          if (event.type === "message" ? this.#noteWakeup(event.message) : event.type !== "tick") post(event);
        }, ahead);
      },
    };
  }

  get #role(): Role {
    const { granted, ripe, leader } = this.#view;
    if (this.number <= granted) return "passenger";
    return !this.place.standsBy && (this.number === ripe || this.number === leader) ? "leader" : "stand-in";
  }

  #pause(role: Role, hearing: Hearing): number {
    const last = this.#lastTry;
    // While the store fails, one caller of a burst is enough to notice that it is back.
    if (last.was === "unanswered") return role === "leader" ? 0 : PATIENCE / 2;
    if (last.was !== "refused") return last.was === "early" ? FIRST_POLL : 0;
    // The end of the run in the way is pushed. Its runner's death is not, and shows when its lease has expired.
    if (role === "stand-in") return Math.min(Math.max(last.leaseLeft, 3 * (last.at - this.#startedAt)), LONGEST_PAUSE);
    const backOff = (first: number) => Math.min(first * 2 ** (this.#refusals - 1), last.leaseLeft + 1);
    if (role === "passenger") return backOff(2 * FIRST_POLL);
    const isEndPushed = hearing === "push" && this.#stream === "covers the last try";
    return isEndPushed ? backOff(HEARTBEAT) : Math.min(backOff(FIRST_POLL), LONGEST_POLL);
  }

  /** Says whether it brings the next try forward. It may be about a burst in another database. */
  #noteWakeup(view: View): boolean {
    if (view.id !== this.#view.id) return false;
    const before = this.nextAt("push");
    this.#spareRequests = Infinity;
    this.#note(view);
    return this.nextAt("push") < before;
  }

  /** Gives false, and changes nothing, if a later view is known. */
  #note(view: View): boolean {
    const before = this.#view;
    if (before.id === view.id && view.version < before.version) return false;
    this.#view = view;

    // When a run ends, or a new one has the item, earlier refusals say nothing, and the grace starts again.
    const hasRunChanged = before.isRunning && !view.isRunning || before.granted < view.granted;
    if (hasRunChanged && (!view.isRunning || this.#role === "passenger")) {
      this.#lastTry = { was: "clear", at: now() };
      this.#refusals = 0;
    }

    // A view's times are those of the items that are not ripe. A ripe one has been due since it ripened.
    if (this.number > view.ripe) {
      this.#dueAt = now() + view.due;
      this.#latestAt = now() + view.latest;
    } else if (this.number > before.ripe) {
      this.#dueAt = this.#latestAt = now();
    }
    return true;
  }
}
