import { ignore } from "../support/time.ts";
import { type ChannelListener, type Endpoint, post } from "./client.ts";

const MAX_LINE = 65_536;

type Reader = Pick<ReadableStreamDefaultReader<Uint8Array>, "read" | "cancel">;

/**
 * Makes a reader for a `text/event-stream`. Feed it chunks, cut anywhere; it gives the value of each complete
 * `data` line. Our messages are one line each, so it does not wait for the blank line that ends an event.
 *
 * @throws {RangeError} From the reader, on a line too long to be ours.
 */
export function dataLines(): (chunk: Uint8Array) => string[] {
  const decoder = new TextDecoder();
  let partial = "";
  return (chunk) => {
    const lines = (partial + decoder.decode(chunk, { stream: true })).split(/[\r\n]/);
    partial = lines.pop()!;
    if (partial.length > MAX_LINE) throw new RangeError("line too long");
    return lines.flatMap((line) => /^data: ?(.*)$/s.exec(line)?.[1] ?? []);
  };
}

/**
 * Before a compatibility date of 2026, workerd reports an unhandled rejection if a body is aborted or cancelled during a
 * read. So there it is read through the runtime's own pipe, which the abort of the request ends quietly.
 */
function readerOf(body: ReadableStream<Uint8Array>): Reader {
  const { IdentityTransformStream } = globalThis as { IdentityTransformStream?: typeof TransformStream };
  if (!IdentityTransformStream) return body.getReader();
  const { readable, writable } = new IdentityTransformStream();
  body.pipeTo(writable, { preventAbort: true }).catch(() => writable.close().catch(ignore));
  const reader = readable.getReader();
  return { read: () => reader.read(), cancel: () => Promise.resolve() };
}

/**
 * Subscribes to a channel, and gives the function that closes the stream. It reads the stream itself, because the SDK's
 * subscriber does not report a stream's end.
 */
export function openStream(endpoint: Endpoint, channel: string, listener: ChannelListener): () => void {
  const request = new AbortController();
  let reader: Reader | undefined;

  // After a garbage collection, Deno ignores the abort. Next.js reads a copy of the body, and so ignores the cancel.
  const close = () => {
    reader?.cancel().catch(ignore);
    request.abort();
  };

  const read = async () => {
    const headers = { accept: "text/event-stream" };
    const response = await post(endpoint, `/subscribe/${channel}`, { headers, signal: request.signal });
    reader = response.body ? readerOf(response.body) : undefined;
    const split = dataLines();
    const lead = `message,${channel},`;
    while (reader && response.ok && !request.signal.aborted) {
      const { done, value } = await reader.read();
      if (done) return;
      for (const line of split(value)) {
        if (line.startsWith(lead)) listener.message(line.slice(lead.length));
        else if (line.startsWith("subscribe,")) listener.live();
      }
    }
  };

  read().catch(ignore).then(() => {
    if (!request.signal.aborted) listener.down();
    close();
  });
  return close;
}
