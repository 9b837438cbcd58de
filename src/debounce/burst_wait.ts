import { onAbort } from "../support/abort.ts";
import { LockStoreError } from "../support/errors.ts";
import { Inbox } from "../support/inbox.ts";
import { now } from "../support/time.ts";
import type { Engine } from "../lock/engine.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import type { Settings } from "../lock/options.ts";
import { Listening } from "../lock/waiting/listening.ts";
import { PATIENCE } from "../lock/waiting/pace.ts";
import type { Batch, BurstState, Place, View } from "./burst.ts";
import { FIRST_POLL, Schedule } from "./schedule.ts";

export interface Wait {
  engine: Engine;
  burst: BurstState;
  settings: Settings;
  /** Of the call's first request. */
  roundTrip: number;
}

/** Waits until a run has had the item. Gives the lease and the batch if that run is to be this caller's. */
export async function awaitBurst(
  { engine, burst, settings, roundTrip }: Wait,
  place: Place,
): Promise<{ lease: HeldLease; batch: Batch } | undefined> {
  const { signal } = settings;
  const schedule = new Schedule(place, roundTrip);
  if (schedule.isOver) return undefined;
  const inbox = new Inbox<void>();
  let wakesAt = Infinity;
  const listening: Listening<View> = new Listening(burst.views(), false, (event) => {
    if (event.type === "live") listening.wentLive();
    if (event.type === "down") listening.close();
    if (event.type !== "message") return;
    schedule.hear(event.message);
    // Most messages only put the burst off, and need not wake each of its callers.
    if (schedule.isOver || schedule.nextAt < wakesAt) inbox.post();
  });
  const stopListening = onAbort(signal, () => inbox.post());

  try {
    listening.keepOpen(0);
    if (listening.hearing !== "polling") schedule.countRequest();
    for (let failingSince = Infinity; !schedule.isOver;) {
      wakesAt = schedule.nextAt;
      await inbox.next(wakesAt - now());
      signal?.throwIfAborted();
      if (schedule.isOver || now() < schedule.nextAt) continue;

      const isPushed = listening.hearing === "push";
      schedule.countRequest();
      try {
        type Verdict = View | { isGone: true };
        const tried = await engine.attempt<Batch & View, Verdict>([burst.lockKey], { ...settings, probe: true }, {
          step: burst.begin(place.number),
        });
        failingSince = Infinity;
        if (tried.status === "granted") return { lease: tried.lease, batch: tried.outcome };
        const view = tried.status === "busy" ? tried.outcome : tried.verdict;
        if ("isGone" in view) return undefined;
        // A wake-up may have overtaken the refusal, with the news that the run in the way has ended.
        const isLatest = schedule.note(view);
        if (isLatest && tried.status === "busy") schedule.noteRefusal(tried.error.retryAfter, isPushed);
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
