// A response as it is kept for duplicates. docs/architecture.md gives the format.
import { toText } from "../http/bodies.ts";
import { forbidsBody } from "../http/responses.ts";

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
  const { status } = response;
  const statusText = forbidsBody(status) ? "" : response.statusText;
  return JSON.stringify({ status, statusText, headers, body: body && toBase64(body) } satisfies StoredResponse);
}

/** The replay for `request`, on top of its own `earlier` headers. */
export function decodeResponse(text: string, request: Request, earlier: Headers): Response {
  const { status, statusText, ...stored }: StoredResponse = JSON.parse(text);
  const headers = new Headers(earlier);
  for (const [name, value, appended] of stored.headers) headers[appended ? "append" : "set"](name, value);
  headers.set("Idempotent-Replayed", "true");
  const bytes = stored.body === null || forbidsBody(status) ? null : fromBase64(stored.body);

  // Compression behind the guard suited the first client, and may not suit this one.
  const encoding = headers.get("content-encoding") ?? "";
  if (!bytes?.length || !isEncoded(bytes, encoding)) {
    return new Response(bytes && asServed(bytes, headers), { status, statusText, headers });
  }
  if (!(encoding in FIRST_BYTE) || accepts(request, encoding)) {
    return new Response(bytes, { status, statusText, headers, encodeBody: "manual" } as ResponseInit);
  }
  headers.delete("content-encoding");
  const plain = new Blob([bytes]).stream().pipeThrough(new DecompressionStream(encoding as CompressionFormat));
  return new Response(plain, { status, statusText, headers });
}

/**
 * Workers compress a body on its way out as `Content-Encoding` says, unless it was made with `encodeBody: "manual"`.
 * A response does not show that setting, so its bytes have to. Brotli has no mark, but is in practice never UTF-8.
 */
function isEncoded(bytes: Uint8Array, encoding: string): boolean {
  return encoding === "br" ? toText(bytes) === undefined : bytes[0] === FIRST_BYTE[encoding];
}

/** Bun gives text its `Content-Type` only as it sends it, so text has to be given to it as text again. */
function asServed(bytes: Uint8Array<ArrayBuffer>, headers: Headers): BodyInit {
  return "Bun" in globalThis && !headers.has("content-type") ? toText(bytes) ?? bytes : bytes;
}

function accepts({ headers }: Request, encoding: string): boolean {
  const offers = headers.get("accept-encoding")?.toLowerCase().split(",").map((offer) => offer.split(";")) ?? [];
  const offer = offers.find(([name]) => name.trim() === encoding) ?? offers.find(([name]) => name.trim() === "*");
  return offer !== undefined && !/^\s*q=0(\.0*)?\s*$/.test(offer[1] ?? "");
}

function toBase64(bytes: Uint8Array): string {
  let binary = "";
  // A call takes only so many arguments.
  for (let i = 0; i < bytes.length; i += 8192) binary += String.fromCharCode(...bytes.subarray(i, i + 8192));
  return btoa(binary);
}

function fromBase64(text: string): Uint8Array<ArrayBuffer> {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  return bytes;
}
