// Reading the first request's response for its duplicates, without changing it for its own client.
import { readCopy, toBytes } from "../http/bodies.ts";
import { discard, forbidsBody, isStreamed, mayBeStreamed, remake } from "../http/responses.ts";
import { ignore } from "../support/time.ts";
import type { IdempotentOptionsFor } from "./options.ts";

/** How long the client of a body of unknown length waits, in case it ends and can be stored first. */
const PATIENCE = 250;

export function succeeded({ status }: Response): boolean {
  return status < 400;
}

/** Asks the app's `store`, which may read the copy that it gets. */
export async function isFinal(
  response: Response,
  canBeCopied: boolean,
  store: IdempotentOptionsFor<[]>["store"],
): Promise<boolean> {
  if (!store) return succeeded(response);
  if (!canBeCopied) return await store(response);
  const copy = forbidsBody(response.status) ? remake(response) : response.clone();
  try {
    return await store(copy);
  } finally {
    discard(copy);
  }
}

/** The body, if it ends soon enough to be stored before its client gets it. Null is no body. */
export async function readPromptly(
  response: Response,
  maxBytes: number,
  signal: AbortSignal,
): Promise<Uint8Array | null | "too large" | "unfinished"> {
  if (forbidsBody(response.status)) return null;
  if (isStreamed(response) && response.body) return "unfinished";
  const patience = mayBeStreamed(response) ? 0 : PATIENCE;
  // A body that breaks, or whose chunks are text, is left to flow: `endingAfter` deals with both.
  return await readCopy(response, maxBytes, { patience, signal, bytesOnly: true }).catch(() => "unfinished" as const);
}

/** The body once it has ended, whether or not its client reads it. Undefined if it cannot be had whole. */
export async function readToEnd(response: Response, maxBytes: number, signal: AbortSignal) {
  const body = await readCopy(response, maxBytes, { signal }).catch(ignore);
  return body instanceof Uint8Array ? body : undefined;
}

/** The same response, whose client sees the end of the body only after `stored`, so that its retry finds it. */
export function endingAfter(stored: Promise<unknown>, response: Response): Response {
  const reader = response.body!.getReader();
  const body = new ReadableStream<Uint8Array>({
    async pull(controller) {
      const { done, value } = await reader.read().catch((error) => stored.then(() => Promise.reject(error)));
      if (!done) return controller.enqueue(toBytes(value));
      await stored;
      controller.close();
    },
    // This settles only when the copy has been read too.
    cancel: (reason) => void reader.cancel(reason).catch(ignore),
  }, { highWaterMark: 0 });
  return new Response(body, response);
}
