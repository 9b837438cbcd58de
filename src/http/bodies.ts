// Reading a copy of a body, which leaves the request or the response as it was.
import { ignore, sleep, within } from "../support/time.ts";

/** The most of a request's body that a guard keeps in memory. */
export const MOST_REQUEST_BYTES = 10 * 2 ** 20;

const READERS = ["arrayBuffer", "blob", "bytes", "formData", "json", "text"] as const;

/** An option function has read more of a request's body than its guard allows. */
export class BodyTooLarge extends RangeError {}

interface Reading {
  /** How long the body may take to end. */
  patience?: number;
  signal?: AbortSignal;
  /** Rejects at a chunk of text, which otherwise counts as its UTF-8. */
  bytesOnly?: boolean;
}

/** Gives the whole body, or null if there is none. Rejects if it breaks, or if the signal aborts. */
export async function readCopy(
  message: Request | Response,
  maxBytes: number,
  { patience = Infinity, signal, bytesOnly = false }: Reading = {},
): Promise<Uint8Array<ArrayBuffer> | null | "too large" | "unfinished"> {
  if (Number(message.headers.get("content-length")) > maxBytes) return "too large";
  const reader = message.clone().body?.getReader();
  if (!reader) return null;
  try {
    const read = readUpTo(reader, maxBytes, bytesOnly);
    return await within<Awaited<typeof read> | "unfinished">(read, patience, () => "unfinished", signal);
  } finally {
    reader.cancel().catch(ignore);
  }
}

async function readUpTo(
  reader: ReadableStreamDefaultReader<Uint8Array | string>,
  maxBytes: number,
  bytesOnly: boolean,
) {
  const chunks: Uint8Array[] = [];
  for (let size = 0; size <= maxBytes;) {
    const { done, value } = await reader.read();
    if (done) return concat(chunks);
    if (bytesOnly && typeof value === "string") throw new TypeError("a chunk of the body is text");
    const chunk = toBytes(value);
    // An empty chunk counts as one byte, so that an endless run of them ends the reading too.
    size += Math.max(chunk.byteLength, 1);
    await letTimersRun(chunks.push(chunk));
  }
  return "too large";
}

/** Some servers accept text in a body. */
export function toBytes(chunk: Uint8Array | string): Uint8Array {
  return typeof chunk === "string" ? new TextEncoder().encode(chunk) : chunk;
}

/** Undefined for bytes that are not UTF-8. */
export function toText(bytes: Uint8Array): string | undefined {
  try {
    return new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes);
  } catch {
    return undefined;
  }
}

/** A source that is always ready would keep timers from running, the watchdog's among them. */
export function letTimersRun(chunksRead: number): Promise<void> | undefined {
  return chunksRead % 512 === 0 ? sleep(0) : undefined;
}

function concat(chunks: Uint8Array[]): Uint8Array<ArrayBuffer> {
  const all = new Uint8Array(chunks.reduce((sum, { byteLength }) => sum + byteLength, 0));
  let offset = 0;
  for (const chunk of chunks) {
    all.set(chunk instanceof ArrayBuffer ? new Uint8Array(chunk) : chunk, offset);
    offset += chunk.byteLength;
  }
  return all;
}

/**
 * While `read` runs, the request's methods read a copy of its body. It stays the same object, of the same class.
 *
 * @throws {BodyTooLarge} If `read` asks for a body of more than `maxBytes`, even if it catches that error.
 */
export async function sparingBody<T>(request: Request, read: () => T, maxBytes = Infinity): Promise<Awaited<T>> {
  if (request.method === "GET" || request.method === "HEAD") return await read();
  let tooLarge: BodyTooLarge | undefined;
  const readAs = async (name: typeof READERS[number]) => {
    if (maxBytes < Infinity && await readCopy(request, maxBytes) === "too large") throw tooLarge = new BodyTooLarge();
    return request.clone()[name]();
  };
  const readers = READERS.filter((name) => name in request && !Object.hasOwn(request, name));
  for (const name of readers) Object.defineProperty(request, name, { configurable: true, value: () => readAs(name) });
  try {
    const value = await read();
    if (tooLarge) throw tooLarge;
    return value;
  } catch (error) {
    throw tooLarge ?? error;
  } finally {
    for (const name of readers) Reflect.deleteProperty(request, name);
  }
}
