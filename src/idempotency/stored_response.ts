// A response as it is kept for duplicates. docs/architecture.md gives the format.
import { fromBase64, toBase64 } from "./bytes.ts";

/** They belong to one client or one connection. */
const NOT_REPLAYED =
  /^(set-cookie2?|connection|keep-alive|proxy-authenticate|proxy-authorization|proxy-connection|te|trailer|transfer-encoding|upgrade|content-length)$/;
/** The first byte of each encoding that the runtime can undo. */
const FIRST_BYTE: Record<string, number> = { gzip: 0x1f, deflate: 0x78 };

interface StoredResponse {
  status: number;
  statusText: string;
  /** `appended` marks a value that the handler added to one of earlier middleware's. */
  headers: [name: string, value: string, appended?: true][];
  /** In base64. Null is no body, which is not the same as an empty one. */
  body: string | null;
}

/** The response without the headers that `earlier` middleware set, since each duplicate has its own. */
export function encodeResponse(response: Response, body: Uint8Array | null, earlier: Headers): string {
  const perConnection = response.headers.get("connection")?.toLowerCase().split(/\s*,\s*/) ?? [];
  const headers: StoredResponse["headers"] = [];
  for (const [name, value] of response.headers) {
    const before = earlier.get(name);
    if (NOT_REPLAYED.test(name) || perConnection.includes(name) || value === before) continue;
    const isAppended = before !== null && value.startsWith(`${before}, `);
    headers.push(isAppended ? [name, value.slice(before.length + 2), true] : [name, value]);
  }
  const { status, statusText } = response;
  return JSON.stringify({ status, statusText, headers, body: body && toBase64(body) } satisfies StoredResponse);
}

/** The replay for `request`, on top of its own `earlier` headers. */
export function decodeResponse(text: string, request: Request, earlier: Headers): Response {
  const { status, statusText, ...stored }: StoredResponse = JSON.parse(text);
  const headers = new Headers(earlier);
  for (const [name, value, appended] of stored.headers) headers[appended ? "append" : "set"](name, value);
  headers.set("Idempotent-Replayed", "true");
  const bytes = stored.body === null ? null : fromBase64(stored.body);

  // Compression behind the guard suited the first client, and may not suit this one.
  const encoding = headers.get("content-encoding") ?? "";
  if (!bytes?.length || bytes[0] !== FIRST_BYTE[encoding] || accepts(request, encoding)) {
    return new Response(bytes, { status, statusText, headers });
  }
  headers.delete("content-encoding");
  const plain = new Blob([bytes]).stream().pipeThrough(new DecompressionStream(encoding as CompressionFormat));
  return new Response(plain, { status, statusText, headers });
}

function accepts({ headers }: Request, encoding: string): boolean {
  const offers = headers.get("accept-encoding")?.toLowerCase().split(",").map((offer) => offer.split(";")) ?? [];
  const offer = offers.find(([name]) => name.trim() === encoding) ?? offers.find(([name]) => name.trim() === "*");
  return offer !== undefined && !/^\s*q=0(\.0*)?\s*$/.test(offer[1] ?? "");
}
