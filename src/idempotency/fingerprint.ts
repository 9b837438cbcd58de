// What a duplicate must have in common with the first request.
import { BodyTooLarge, MOST_REQUEST_BYTES, readCopy } from "../http/bodies.ts";
import { hexDigest } from "../support/hash.ts";
import { toJson } from "../support/json.ts";
import { canonicalJson } from "./canonical_json.ts";
import type { IdempotentContext } from "./context.ts";

/** Two requests match if either hash does. Earlier versions store and compare only the first. */
export interface Fingerprint {
  /** Of the bytes as they came. "" matches any request. */
  exact: string;
  /** Of what JSON means, however it is laid out. */
  content?: string;
}

type Source = Pick<IdempotentContext<[]>, "request" | "keptBody">;

const sha256 = (data: string | BufferSource) => hexDigest("SHA-256", data);

/**
 * Of the method, path, query and body.
 *
 * @throws {BodyTooLarge}
 */
export async function fingerprintRequest(source: Source): Promise<Fingerprint> {
  const { method, url, headers } = source.request;
  const { pathname, search } = new URL(url);
  const withTarget = (digest: string) => sha256(JSON.stringify([method, pathname, search, digest]));
  const type = headers.get("content-type") ?? "";
  const body = await readBody(source, type);
  if (body instanceof FormData) return { exact: await withTarget(await digestOfForm(body)) };
  const content = /^\w+\/([^;]+\+)?json\s*(;|$)/i.test(type) ? await digestOfContent(toText(body)) : undefined;
  return { exact: await withTarget(await sha256(body)), content: content && await withTarget(content) };
}

/** Of what the app's own function gave. */
export async function fingerprintValue(value: unknown): Promise<Fingerprint> {
  if (value instanceof FormData) return { exact: await digestOfForm(value) };
  if (value instanceof ArrayBuffer || ArrayBuffer.isView(value)) return { exact: await sha256(value as BufferSource) };
  const json = toJson("what fingerprint gives", value);
  return { exact: await sha256(json), content: await digestOfContent(json) };
}

/** Undefined for bytes that are not UTF-8. */
export function toText(bytes: Uint8Array): string | undefined {
  try {
    return new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes);
  } catch {
    return undefined;
  }
}

async function readBody({ request, keptBody }: Source, type: string): Promise<Uint8Array<ArrayBuffer> | FormData> {
  const wasRead = request.bodyUsed;
  if (Number(request.headers.get("content-length")) > MOST_REQUEST_BYTES) throw new BodyTooLarge();
  const kept = wasRead ? await keptBody() : undefined;
  if (kept instanceof FormData) return kept;
  if (wasRead && kept === undefined) {
    throw new TypeError("idempotent cannot read a request body that has been consumed. Put it earlier");
  }
  const bytes = await readCopy(wasRead ? new Response(kept) : request, MOST_REQUEST_BYTES) ?? new Uint8Array();
  if (typeof bytes === "string") throw new BodyTooLarge();
  // A framework may keep a form that it has read as bytes or as parts, and both must count alike.
  const isForm = /^multipart\/form-data/i.test(type) || wasRead && /^application\/x-www-form-urlencoded/i.test(type);
  return isForm
    ? await new Response(bytes, { headers: { "content-type": type } }).formData().catch(() => bytes)
    : bytes;
}

/** A form counts by its parts, since a client picks a new boundary each time that it sends one. */
async function digestOfForm(form: FormData): Promise<string> {
  const describe = async ([name, value]: [string, FormDataEntryValue]) =>
    typeof value === "string" ? [name, value] : [name, value.name, value.type, await sha256(await value.arrayBuffer())];
  return await sha256(JSON.stringify(await Promise.all([...form].map(describe))));
}

async function digestOfContent(json: string | undefined): Promise<string | undefined> {
  const canonical = json && canonicalJson(json);
  return canonical ? await sha256(canonical) : undefined;
}
