import { isWorkers, uncachedFetch } from "../support/runtime.ts";
import { ignore } from "../support/time.ts";
import type { Endpoint } from "./client.ts";
import { dataLines } from "./event_stream.ts";
import { readReply, type Reply } from "./reply.ts";

export type StreamEvent<Message> =
  /** Messages published from now on will arrive. */
  | { type: "live" }
  | { type: "message"; message: Reply<Message> }
  /** The stream failed or ended by itself. */
  | { type: "down" };

/** With an older compatibility date, workerd reports an unhandled rejection if a body is closed during a read. */
function closable(body: ReadableStream<Uint8Array>): ReadableStream<Uint8Array> {
  if (!isWorkers()) return body;
  return body.pipeThrough(new TransformStream({ transform: (chunk, controller) => controller.enqueue(chunk) }));
}

/**
 * Subscribes to a channel, and gives the function that closes the stream. It reads the stream itself, because the SDK's
 * subscriber does not report a stream's end.
 */
export function openStream<Message>(
  endpoint: Endpoint,
  channelId: string,
  post: (event: StreamEvent<Message>) => void,
): () => void {
  const channel = `edge-lock:${channelId}`;
  const request = new AbortController();
  let reader: ReadableStreamDefaultReader<Uint8Array> | undefined;

  // After a garbage collection, Deno ignores the abort. Next.js reads a copy of the body, and so ignores the cancel.
  const close = () => {
    reader?.cancel().catch(ignore);
    request.abort();
  };

  const read = async () => {
    const response = await (endpoint.fetch ?? uncachedFetch() ?? fetch)(`${endpoint.url}/subscribe/${channel}`, {
      method: "POST",
      headers: { authorization: endpoint.authorization, accept: "text/event-stream" },
      signal: request.signal,
    });
    reader = response.body ? closable(response.body).getReader() : undefined;
    const split = dataLines();
    const lead = `message,${channel},`;
    while (reader && response.ok && !request.signal.aborted) {
      const { done, value } = await reader.read();
      if (done) return;
      for (const line of split(value)) {
        const message = line.startsWith(lead) && readReply<Message>(line.slice(lead.length));
        if (message) post({ type: "message", message });
        else if (line.startsWith("subscribe,")) post({ type: "live" });
      }
    }
  };

  read().catch(ignore).then(() => {
    if (!request.signal.aborted) post({ type: "down" });
    close();
  });
  return close;
}
