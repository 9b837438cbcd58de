// The caller whose item came last tries to run the burst when it is due. The others stand by in case it has died, and
// follow the burst by push, so that they seldom have to ask.
import { onAbort } from "../support/abort.ts";
import { LockStoreError } from "../support/errors.ts";
import { Inbox } from "../support/inbox.ts";
import type { Engine } from "../lock/engine.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import { Listening } from "../lock/waiting/listening.ts";
import type { Settings } from "../lock/options.ts";
import { PATIENCE } from "../lock/waiting/pace.ts";
import type { BurstState, Taken, View } from "./burst.ts";
import { HEARTBEAT } from "../lock/store/protocol.ts";
import { now } from "../support/time.ts";

/** How long those who stand by leave to the caller that should run, beyond three round trips. */
const GRACE = 250;
const FIRST_POLL = 100;
const LONGEST_PAUSE = 600_000;

/** When one caller asks the store. */
class Schedule {
  #view!: View;
  #dueAt = 0;
  #latestAt = 0;
  #startedAt = now();
  /** A run is in the way, or the store has failed. */
  #notBefore = 0;
  #refusals = 0;
  #requests = 1;
  /** Wake-ups do arrive. */
  hasHeard = false;

  constructor(private number: number, private call: string, private roundTrip: number, first: View) {
    this.note(first);
  }

  get isTaken(): boolean {
    return this.#view.taken >= this.number && this.#view.caller !== this.call;
  }

  get #isLeader(): boolean {
    return this.#view.leader === this.number || this.#view.caller === this.call;
  }

  /** Without wake-ups, a caller that stands by saves its fourth request for when the burst is sure to be due. */
  get nextAt(): number {
    if (this.#view.caller === this.call) return this.#notBefore;
    if (this.#isLeader) return Math.max(this.#dueAt, this.#notBefore);
    const isLast = !this.hasHeard && this.#requests >= 3;
    return Math.max(isLast ? this.#latestAt : 0, this.#dueAt, this.#notBefore) + GRACE + 3 * this.roundTrip;
  }

  note(view: View): void {
    if (view.version < this.#view?.version) return;
    if (this.#view?.isRunning && !view.isRunning) this.#notBefore = now();
    this.#view = view;
    this.#dueAt = now() + view.due;
    this.#latestAt = now() + view.latest;
  }

  countRequest(): void {
    this.#requests++;
  }

  /** The end of the run in the way is pushed. Its holder's death is not, and may be `retryAfter` away. */
  noteRefusal(retryAfter: number, isPushed: boolean): void {
    const ofLeader = Math.min((isPushed ? HEARTBEAT : FIRST_POLL) * 2 ** this.#refusals++, isPushed ? Infinity : 1_000);
    const ofOthers = Math.min(Math.max(retryAfter, 3 * (now() - this.#startedAt)), LONGEST_PAUSE);
    this.pause(this.#isLeader ? Math.min(ofLeader, retryAfter + 1) : ofOthers);
  }

  pause(ms: number): void {
    this.#notBefore = now() + ms;
  }
}

/** Adds the item, and waits until a run has it. Gives the lease and the items if that run is this caller's. */
export async function awaitBurst(
  engine: Engine,
  burst: BurstState,
  json: string,
  settings: Settings,
): Promise<{ lease: HeldLease; taken: Taken } | undefined> {
  const { signal } = settings;
  const started = now();
  const added = await burst.add(json, signal);
  const schedule = new Schedule(added.number, burst.call, now() - started, added);
  const inbox = new Inbox<void>();
  let wakesAt = Infinity;
  const listening: Listening<View> = new Listening(burst.views(), false, (event) => {
    if (event.type === "live") listening.wentLive();
    if (event.type === "down") listening.close();
    if (event.type !== "message" || event.message.name !== burst.name) return;
    schedule.hasHeard = true;
    schedule.note(event.message);
    // Most messages only put the burst off, and need not wake each of its callers.
    if (schedule.isTaken || schedule.nextAt < wakesAt) inbox.post();
  });
  const stopListening = onAbort(signal, () => inbox.post());

  try {
    listening.keepOpen(0);
    if (listening.hearing !== "polling") schedule.countRequest();
    for (let failingSince = Infinity; !schedule.isTaken;) {
      wakesAt = schedule.nextAt;
      await inbox.next(wakesAt - now());
      signal?.throwIfAborted();
      if (schedule.isTaken || now() < schedule.nextAt) continue;

      const isPushed = listening.hearing === "push";
      schedule.countRequest();
      try {
        type Verdict = View | { isGone: true };
        const tried = await engine.attempt<Taken & View, Verdict>([burst.lockKey], { ...settings, probe: true }, {
          step: burst.begin(),
        });
        failingSince = Infinity;
        if (tried.status === "granted") return { lease: tried.lease, taken: tried.outcome };
        const view = tried.status === "busy" ? tried.outcome : tried.verdict;
        if ("isGone" in view) return undefined;
        schedule.note(view);
        if (tried.status === "busy") schedule.noteRefusal(tried.error.retryAfter, isPushed);
        else if (view.due <= 0) schedule.pause(FIRST_POLL);
      } catch (error) {
        failingSince = Math.min(failingSince, now());
        if (!(error instanceof LockStoreError) || now() - failingSince > PATIENCE) throw error;
        schedule.pause(FIRST_POLL + (now() - failingSince) / 4);
      }
    }
  } finally {
    stopListening();
    listening.close();
  }
}
