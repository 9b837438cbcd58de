import { hexDigest } from "../support/hash.ts";
import { ignore } from "../support/time.ts";
import { concat } from "./bytes.ts";
import type { Exchange } from "../http/exchange.ts";

export const MOST_REQUEST_BYTES = 10 * 2 ** 20;

export type RequestBody = Uint8Array<ArrayBuffer> | FormData;

/** Reads a copy of the body, which leaves it for the handler. Gives undefined if it is too large. */
export async function readBody(exchange: Pick<Exchange<[]>, "request" | "keptBody">): Promise<RequestBody | undefined> {
  const { request } = exchange;
  if (Number(request.headers.get("content-length")) > MOST_REQUEST_BYTES) return undefined;
  const type = request.headers.get("content-type") ?? "";
  if (request.bodyUsed) {
    const kept = await exchange.keptBody(/^(multipart\/form-data|application\/x-www-form-urlencoded)/i.test(type));
    if (!kept) throw new TypeError("idempotent cannot read a request body that has been consumed. Put it earlier");
    return kept instanceof FormData ? kept : kept.byteLength > MOST_REQUEST_BYTES ? undefined : new Uint8Array(kept);
  }
  const bytes = request.body ? await readUpToLimit(request.clone().body!) : new Uint8Array();
  if (!bytes || !/^multipart\/form-data/i.test(type)) return bytes;
  return await new Response(bytes, { headers: { "content-type": type } }).formData().catch(() => bytes);
}

async function readUpToLimit(body: ReadableStream<Uint8Array>): Promise<Uint8Array<ArrayBuffer> | undefined> {
  const reader = body.getReader();
  const chunks: Uint8Array[] = [];
  for (let bytes = 0; bytes <= MOST_REQUEST_BYTES;) {
    const { done, value } = await reader.read();
    if (done) return concat(chunks);
    bytes += value.length;
    chunks.push(value);
  }
  reader.cancel().catch(ignore);
}

/** A form counts by its parts, since a client picks a new boundary each time that it sends one. */
export async function digestOf(body: RequestBody): Promise<string> {
  if (!(body instanceof FormData)) return await hexDigest("SHA-256", body);
  const describe = async ([name, value]: [string, FormDataEntryValue]) =>
    typeof value === "string"
      ? [name, value]
      : [name, value.name, value.type, await hexDigest("SHA-256", await value.arrayBuffer())];
  return await hexDigest("SHA-256", JSON.stringify(await Promise.all([...body].map(describe))));
}
