import { ignore } from "../time.ts";
import type { Endpoint } from "./client.ts";
import { dataLines } from "./event_stream.ts";
import { readMarked } from "./rest.ts";

interface Subscriber<Message> {
  /** Messages published from now on will arrive. */
  live(): void;
  message(message: Message): void;
  /** The stream failed or ended. Not called after it is closed. */
  down(): void;
}

/** Opens a wake-up stream, and gives the function that closes it. */
export type Subscribe<Message> = (subscriber: Subscriber<Message>) => () => void;

/**
 * Reads the stream itself, because the SDK's subscriber does not report a stream's end, and closes it by an abort,
 * which on Deno leaks the connection once a garbage collection has run. Cancelling the reader does not.
 */
export function subscribe<Message>(endpoint: Endpoint, channel: string, subscriber: Subscriber<Message>): () => void {
  const opening = new AbortController();
  let reader: ReadableStreamDefaultReader<Uint8Array> | undefined;
  let closed = false;
  const close = () => {
    closed = true;
    if (reader) reader.cancel().catch(ignore);
    else opening.abort();
  };

  const read = async () => {
    const response = await fetch(`${endpoint.url}/subscribe/${channel}`, {
      method: "POST",
      headers: { authorization: endpoint.authorization, accept: "text/event-stream" },
      signal: opening.signal,
    });
    reader = response.body?.getReader();
    const split = dataLines();
    const lead = `message,${channel},`;
    while (reader && response.ok && !closed) {
      const { done, value } = await reader.read();
      if (done) return;
      for (const line of split(value)) {
        const message = line.startsWith(lead) && readMarked(line.slice(lead.length));
        if (closed) return;
        if (message) subscriber.message(message as Message);
        else if (line.startsWith("subscribe,")) subscriber.live();
      }
    }
  };

  read().catch(ignore).then(() => {
    if (!closed) subscriber.down();
    close();
  });
  return close;
}
