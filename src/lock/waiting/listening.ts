import type { ChannelEvent, Source, Subscription } from "../../redis/channels.ts";
import { Inbox } from "../../support/inbox.ts";
import { now } from "../../support/time.ts";
import type { Interruption, Wakeup } from "../store/protocol.ts";
import type { Hearing } from "./pace.ts";

/** The least time between two tries to open a stream. */
const REOPEN_AFTER = 10_000;
/** How often a holder shows that its request still runs, and looks whether a stream can be opened again. */
const LOOK = 4_000;

/** One waiter's wake-up stream, and how far it can be trusted. A stream may open, and then deliver nothing. */
export class Listening<Message> {
  #state: "closed" | "opening" | "live" | "echo sent" = "closed";
  #subscription?: Subscription;
  #openedAt = -Infinity;
  #isCrowdedOut = false;

  /** With `canEcho`, the waiter's script can test the stream, so the stream is not trusted until one has worked. */
  constructor(
    private source: Source<Message> | undefined,
    private canEcho: boolean,
    private post: (event: ChannelEvent<Message>) => void,
  ) {}

  get hearing(): Hearing {
    // Only a lock's waiter can echo. It polls quickly in a crowd too, since others wait behind it.
    if (this.#state === "closed") return this.#isCrowdedOut && !this.canEcho ? "polling in a crowd" : "polling";
    if (this.#state === "opening") return "opening";
    const { push } = this.source!.known;
    return push === "works" || push === "unknown" && !this.canEcho ? "push" : "polling";
  }

  get sharedChannel(): string | undefined {
    return this.#subscription?.sharedChannel;
  }

  /** Opens the stream if it is closed and was not tried lately, unless the store is failing. */
  keepOpen(ahead: number, isFailing = false): void {
    this.#subscription?.touch();
    if (this.#state !== "closed" || isFailing || now() - this.#openedAt < REOPEN_AFTER) return;
    this.#subscription = this.source?.subscribe(this.post, ahead);
    this.#isCrowdedOut = this.source !== undefined && !this.#subscription;
    if (!this.#subscription) return;
    this.#state = "opening";
    this.#openedAt = now();
  }

  wentLive(): void {
    if (this.#state === "opening") this.#state = "live";
  }

  /** Says whether the next request should ask for an echo, which it does once for each stream. */
  takeEcho(): boolean {
    if (!this.canEcho || this.#state !== "live" || this.hearing === "push") return false;
    this.#state = "echo sent";
    return true;
  }

  /** A routine request found what a wake-up should have brought. Waiters poll until a message arrives again. */
  doubt(): void {
    if (this.hearing === "push") this.source!.known.push = "silent";
  }

  close(): void {
    this.#subscription?.close();
    this.#subscription = undefined;
    this.#state = "closed";
  }
}

interface Listener {
  /** What was published before the stream opened is lost, so the holder has to ask the store, and name its channel. */
  onLive(sharedChannel: string | undefined): void;
  onDown(): void;
  onInterrupted(interruption: Interruption): void;
}

/** Keeps a holder's stream open until the function that this gives is called. */
export function listenForInterruption(source: Source<Wakeup>, { onLive, onDown, onInterrupted }: Listener): () => void {
  const inbox = new Inbox<ChannelEvent<Wakeup>>();
  const listening = new Listening(source, false, (event) => event.type === "tick" || inbox.post(event));
  let isOver = false;
  const stop = () => {
    isOver = true;
    listening.close();
    inbox.post({ type: "down" });
  };

  const listen = async () => {
    while (!isOver) {
      listening.keepOpen(Infinity);
      const event = await inbox.next(LOOK);
      if (isOver) return;
      if (event?.type === "live") {
        listening.wentLive();
        onLive(listening.sharedChannel);
      } else if (event?.type === "down") {
        // A store that refuses streams is not asked again.
        if (listening.hearing === "opening") stop();
        else listening.close();
        onDown();
      } else if (event?.type === "message" && event.message.status === "interrupted") {
        stop();
        onInterrupted(event.message);
      }
    }
  };
  listen();
  return stop;
}
