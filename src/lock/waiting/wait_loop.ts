import { onAbort } from "../../support/abort.ts";
import { Inbox } from "../../support/inbox.ts";
import { type ChannelEvent, type Source, TICK } from "../../redis/channels.ts";
import type { RequestOptions } from "../store/protocol.ts";
import type { Reply } from "../../redis/reply.ts";
import { now } from "../../support/time.ts";
import { Listening } from "./listening.ts";
import { type Hearing, Pace } from "./pace.ts";

export interface Waiting {
  status: "waiting";
  /** Milliseconds until something may change. */
  due?: number;
  /** It replaces what an earlier message said, even if it is later. */
  supersedes?: boolean;
  /** Waiters in front. */
  ahead?: number;
  /** The store had sent a wake-up that never came. */
  missedWakeup?: boolean;
}

export type Progress<Result> = Waiting | { status: "done"; result: Result };

/** The circumstances of one request. */
export interface Look extends RequestOptions {
  /** The time is up, so the answer must be `done`. */
  isLast: boolean;
  /** No wake-up will come. */
  polls: boolean;
  /** The script should publish a message, to test the stream. */
  echo: boolean;
  sharedChannel?: string;
}

/** Something to wait for. */
export interface Goal<Message, Result> {
  source: Source<Message> | undefined;
  canEcho?: boolean;
  /** When to ask, by `now()`, for a goal that needs no heartbeats or polls. Only an outage puts that off. */
  nextAt?: (hearing: Hearing) => number;
  /** Asks the store. */
  ask(look: Look): Promise<Progress<Result>>;
  /** Reads a wake-up. Default: any is a reason to ask. */
  read?(message: Reply<Message>): Progress<Result>;
}

export interface WaitOptions {
  /** What the first request found. */
  first: Waiting;
  /** When to give up, by `now()`. */
  end: number;
  signals: (AbortSignal | undefined)[];
}

type Event<Message, Result> =
  | ChannelEvent<Message>
  | { type: "answer"; progress: Progress<Result> }
  | { type: "failure"; error: unknown }
  | { type: "cancelled"; reason: unknown };

/**
 * Waits for a goal: on a wake-up stream where there is one, by polling where there is not, and through a brief outage.
 * At most one request is in flight. However it ends, it leaves no timer, listener or stream.
 */
export async function waitFor<Message, Result>(goal: Goal<Message, Result>, options: WaitOptions): Promise<Result> {
  const { first, end, signals } = options;
  const inbox = new Inbox<Event<Message, Result>>();
  const pace = new Pace(goal.nextAt);
  const over = new AbortController();
  let isAsking = false;

  const untilRequest = () => isAsking ? Infinity : Math.min(pace.nextAt(listening.hearing), end) - now();
  const listening: Listening<Message> = new Listening(goal.source, goal.canEcho ?? false, (event) => {
    if (event.type !== "tick" || untilRequest() < TICK && end - now() > TICK) inbox.post(event);
  });

  const send = () => {
    const isLast = now() >= end;
    const echo = listening.takeEcho();
    const { hearing, sharedChannel } = listening;
    isAsking = true;
    pace.sending(hearing);
    goal.ask({ isLast, echo, polls: hearing === "polling" && !echo, sharedChannel, signal: over.signal }).then(
      (progress) => inbox.post({ type: "answer", progress }),
      (error) => inbox.post({ type: "failure", error }),
    );
  };

  const stopListening = signals.map((signal) =>
    onAbort(signal, () => inbox.post({ type: "cancelled", reason: signal?.reason }))
  );
  try {
    pace.answered(first.due, first.ahead);
    while (true) {
      if (!isAsking && now() < end) listening.keepOpen(pace.ahead, pace.isFailing);
      const event = await inbox.next(untilRequest());
      switch (event?.type) {
        case undefined:
          if (untilRequest() <= 0) send();
          break;
        case "tick":
          if (!isAsking) send();
          break;
        case "answer": {
          const { progress } = event;
          const wasMissed = progress.status === "done" ? pace.wasRoutine && now() < end : progress.missedWakeup;
          if (wasMissed && !pace.isFailing) listening.doubt();
          if (progress.status === "done") return progress.result;
          isAsking = false;
          pace.answered(progress.due, progress.ahead);
          break;
        }
        case "failure":
          if (now() >= end) throw event.error;
          isAsking = false;
          pace.failed(event.error);
          break;
        case "message": {
          const progress = goal.read?.(event.message) ?? { status: "waiting", due: 0 };
          if (progress.status === "done") return progress.result;
          if (progress.due !== undefined) pace.lookIn(progress.due, progress.supersedes);
          break;
        }
        case "live":
          // What was published before the stream opened is lost, so look once more.
          listening.wentLive();
          pace.lookIn(0);
          break;
        case "down":
          listening.close();
          break;
        case "cancelled":
          throw event.reason;
      }
    }
  } finally {
    for (const stop of stopListening) stop();
    over.abort();
    listening.close();
  }
}
