import { ignore, now, within } from "../support/time.ts";
import { concat } from "./bytes.ts";
import { isStreamed } from "../http/responses.ts";

/** How long the client of a body of unknown length waits, in case it ends and can be stored first. */
const PATIENCE = 250;
/** An empty chunk counts as one byte, so that an endless run of them ends the recording too. */
const sizeOf = (chunk: Uint8Array) => Math.max(chunk.length, 1);

export type Recording =
  | { status: "whole"; response: Response; body: Uint8Array | null }
  /** `mayEnd` is true of a body that may yet end within the limit. */
  | { status: "flowing"; response: Response; mayEnd: boolean };

/**
 * Reads a response's body, if it ends soon and within `maxBytes`. Otherwise the response flows on to its client
 * unchanged, and if it does end within `maxBytes`, the client sees the end after `onLateEnd`.
 */
export async function record(
  response: Response,
  maxBytes: number,
  signal: AbortSignal,
  onLateEnd: (body: Uint8Array) => Promise<unknown>,
): Promise<Recording> {
  if (!response.body) return { status: "whole", response, body: null };
  const length = Number(response.headers.get("content-length") ?? NaN);
  if (length > maxBytes) return { status: "flowing", response, mayEnd: false };

  const reader = response.body.getReader();
  // Some servers accept text in a body.
  const bytesOf = (chunk: Uint8Array | string) => typeof chunk === "string" ? new TextEncoder().encode(chunk) : chunk;
  const kept: Uint8Array[] = [];
  let size = 0;
  const note = (given: Uint8Array) => {
    const chunk = bytesOf(given);
    size += sizeOf(chunk);
    if (size <= maxBytes) kept.push(chunk);
    return chunk;
  };

  const end = now() + (length >= 0 ? Infinity : isStreamed(response) ? 0 : PATIENCE);
  const unsent: Uint8Array[] = [];
  let pending: ReturnType<typeof reader.read> | undefined;
  while (size <= maxBytes && now() < end) {
    // A read that is slow, or fails, is left for the client.
    const result = await within(pending = reader.read(), end - now(), ignore as () => undefined, signal).catch(ignore);
    if (!result) break;
    pending = undefined;
    if (result.done) {
      const body = concat(kept);
      return { status: "whole", response: new Response(body, response), body };
    }
    unsent.push(note(result.value));
  }

  const flow = new ReadableStream<Uint8Array>({
    async pull(controller) {
      if (unsent.length) return controller.enqueue(concat(unsent.splice(0)));
      const { done, value } = await (pending ?? reader.read());
      pending = undefined;
      if (done) {
        if (size <= maxBytes) await onLateEnd(concat(kept));
        return controller.close();
      }
      controller.enqueue(note(value));
    },
    cancel: (reason) => reader.cancel(reason),
  }, { highWaterMark: 0 });
  return { status: "flowing", response: new Response(flow, response), mayEnd: size <= maxBytes };
}
