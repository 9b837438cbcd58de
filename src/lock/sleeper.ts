import { LockStoreError } from "../errors.ts";
import { HEARTBEAT } from "../store/types.ts";
import type { Subscribe } from "../store/wakeups.ts";
import { ignore, jitter, now, within } from "../time.ts";
import { FIRST_POLL, FREE_POLLS, LONGEST_POLL, PATIENCE, POLL_BUDGET, REOPEN_AFTER } from "./pace.ts";

export interface Sleeper {
  /** Resolves when it is time for the next request. */
  sleep(signal?: AbortSignal): Promise<void>;
  /** Replaces the time at which to look, however the stream is doing. */
  wakeIn(ms: number): void;
  /** Notes an answer. A `due` that was pushed meanwhile is at least as fresh, so it stays. */
  answered(due?: number, ahead?: number): void;
  /** Lets a brief outage pass, and throws anything else. */
  failed(error: unknown): void;
  /** Closes the stream. Further sleeps poll, until it is time to try a new one. */
  close(): void;
}

/**
 * Paces a waiter until `end`: long sleeps while its stream is live, backed-off polls while it is not, retries in an
 * outage. Without `onMessage`, any message wakes it.
 */
export function createSleeper<Message>(
  end: number,
  subscribe?: Subscribe<Message>,
  onMessage?: (message: Message) => void,
): Sleeper {
  let stream: "opening" | "live" | "down" = "down";
  let openedAt = -Infinity;
  let unsubscribe = ignore;
  /** Something has happened since the last request was sent. */
  let rung = false;
  let dueAt = Infinity;
  let interrupt = ignore;
  let polls = 0;
  let lastAhead = 0;
  let budgetAt = 0;
  let heardAt = now();

  const wakeIn = (ms: number) => {
    if (ms <= 0) rung = true;
    else dueAt = now() + ms + 1;
    interrupt();
  };

  const open = (subscribe: Subscribe<Message>) => {
    stream = "opening";
    openedAt = now();
    unsubscribe = subscribe({
      // What was published before the stream opened is lost, so look once more.
      live() {
        stream = "live";
        wakeIn(0);
      },
      message: onMessage ?? (() => wakeIn(0)),
      down() {
        stream = "down";
        interrupt();
      },
    });
  };

  const nextLook = (from: number, backOff: number) => {
    if (stream === "live") return Math.min(from + HEARTBEAT, dueAt);
    const wanted = Math.min(from + (stream === "opening" ? LONGEST_POLL : backOff), dueAt);
    return Math.max(wanted, budgetAt - (FREE_POLLS - 1) * POLL_BUDGET);
  };

  return {
    async sleep(signal) {
      const from = now();
      if (subscribe && stream === "down" && from - openedAt > REOPEN_AFTER) open(subscribe);
      const backOff = jitter(Math.min(FIRST_POLL * (lastAhead + 1) * 2 ** polls, LONGEST_POLL), 0.25);
      while (!rung) {
        const left = Math.min(nextLook(from, backOff), end) - now();
        if (left <= 0) break;
        await within(new Promise<void>((resolve) => interrupt = resolve), Math.ceil(left), ignore, signal);
      }
      if (stream !== "live") {
        polls++;
        budgetAt = Math.max(budgetAt, now()) + POLL_BUDGET;
      }
      rung = false;
      dueAt = Infinity;
    },

    wakeIn,

    answered(due = Infinity, ahead = 0) {
      heardAt = now();
      if (dueAt === Infinity) wakeIn(Math.max(due, 1));
      if (ahead < lastAhead) polls = 0;
      lastAhead = ahead;
    },

    failed(error) {
      const silence = now() - heardAt;
      if (!(error instanceof LockStoreError) || now() >= end || silence > PATIENCE) throw error;
      wakeIn(jitter(Math.min(100 + silence / 4, 800), 0.25));
    },

    close() {
      unsubscribe();
      unsubscribe = ignore;
      stream = "down";
    },
  };
}
