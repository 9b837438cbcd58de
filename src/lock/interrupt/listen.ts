import type { ChannelEvent, Source } from "../../redis/channels.ts";
import { Inbox } from "../../support/inbox.ts";
import type { Interruption, Wakeup } from "../store/protocol.ts";
import { Listening } from "../waiting/listening.ts";

/** How often it shows that its request still runs, and looks whether a stream can be opened again. */
const LOOK = 4_000;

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
