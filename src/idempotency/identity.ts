// What makes two requests the same request.
import { expect } from "../support/check.ts";
import { hexDigest } from "../support/hash.ts";
import { toJson } from "../support/json.ts";
import { type Exchange, valueFor } from "../http/exchange.ts";
import { type IdempotentOptionsFor, isScope } from "../http/options.ts";
import { digestOf, readBody, type RequestBody } from "./request_body.ts";

const LONGEST_KEY = 255;

export type Identity =
  | { status: "no key" | "bad key" | "too large" }
  /** `id` and `fingerprint` are hashes. The fingerprint is "" if there is none. */
  | { status: "identified"; key: string; id: string; fingerprint: string };

export async function identify<Args extends unknown[]>(
  exchange: Exchange<Args>,
  options: IdempotentOptionsFor<Args>,
): Promise<Identity> {
  const evaluate = async <T>(option: T | ((...args: Args) => T)) =>
    await exchange.sparingBody(() => valueFor(exchange, option));
  const header = exchange.request.headers.get("Idempotency-Key");
  if (!options.key && header === null) return { status: "no key" };

  // The size is checked before any function of the app's can read the body.
  const { fingerprint = options.key ? false : undefined } = options;
  const body = fingerprint === false ? null : await readBody(exchange);
  if (body === undefined) return { status: "too large" };

  const key = options.key ? asText(await evaluate(options.key)) : unquote(header!);
  if (key === null || key === undefined) return { status: "no key" };
  expect(typeof key === "string", "key", "text, a number, null or undefined");
  if (!key || [...key].length > LONGEST_KEY) return { status: "bad key" };
  const scope = asText(await evaluate(options.scope));
  isScope("scope", scope);

  return {
    status: "identified",
    key,
    id: await hexDigest("SHA-256", JSON.stringify([scope, key])),
    fingerprint: fingerprint
      ? await digestOfValue(await evaluate(fingerprint))
      : await digestOfRequest(exchange.request, body),
  };
}

function asText(value: unknown): unknown {
  return Number.isFinite(value) ? String(value) : value;
}

/** The header is a structured string, but many clients send it bare. One that is malformed gives "". */
function unquote(header: string): string {
  if (!header.startsWith('"')) return header;
  return /^"((?:[^"\\]|\\["\\])*)"$/.exec(header)?.[1].replace(/\\(.)/g, "$1") ?? "";
}

async function digestOfRequest({ method, url }: Request, body: RequestBody | null): Promise<string> {
  if (!body) return "";
  const { pathname, search } = new URL(url);
  return await hexDigest("SHA-256", JSON.stringify([method, pathname, search, await digestOf(body)]));
}

function digestOfValue(value: unknown): Promise<string> {
  if (value instanceof FormData) return digestOf(value);
  const isBytes = value instanceof ArrayBuffer || ArrayBuffer.isView(value);
  return hexDigest("SHA-256", isBytes ? value as BufferSource : toJson("what fingerprint gives", value));
}
