// What makes two requests the same request.
import { BodyTooLarge, MOST_REQUEST_BYTES } from "../http/bodies.ts";
import { expect } from "../support/check.ts";
import { hexDigest } from "../support/hash.ts";
import type { IdempotentContext } from "./context.ts";
import { type Hashes, hashRequest, hashValue } from "./fingerprint.ts";
import { type IdempotentOptionsFor, isScope } from "./options.ts";

const LONGEST_KEY = 255;

/** A string of RFC 9651, which may have parameters after it. */
const QUOTED = /^"((?:[^"\\]|\\["\\])*)"(?:; *[a-z*][a-z\d_.*-]*(?:=(?:%?"(?:[^"\\]|\\["\\])*"|[^\s",;]+))?)*$/;

export type Identity =
  | { status: "no key" | "bad key" | "too large" }
  /** `id` is a hash of the scope and the key. */
  | { status: "identified"; key: string; id: string; hashes: Hashes };

export async function identify<Args extends unknown[]>(
  context: IdempotentContext<Args>,
  options: IdempotentOptionsFor<Args>,
): Promise<Identity> {
  const { fingerprint = !options.key } = options;
  const evaluate = <T>(option: (...args: Args) => T) =>
    context.sparingBody(() => option(...context.args), fingerprint ? MOST_REQUEST_BYTES : Infinity);
  try {
    const key = options.key ? asText(await evaluate(options.key)) : keyInHeader(context.request);
    if (key === null || key === undefined) return { status: "no key" };
    expect(typeof key === "string", "key", "text, a number, null or undefined");
    if (!key || [...key].length > LONGEST_KEY) return { status: "bad key" };
    const scope = typeof options.scope === "function" ? asText(await evaluate(options.scope)) : options.scope;
    isScope("scope", scope);

    const identified = { status: "identified", key, id: await requestId(scope as string, key) } as const;
    if (fingerprint === false) return { ...identified, hashes: { fingerprint: "" } };
    if (fingerprint === true) return { ...identified, hashes: await hashRequest(context) };
    return { ...identified, hashes: await hashValue(await evaluate(fingerprint)) };
  } catch (error) {
    if (error instanceof BodyTooLarge) return { status: "too large" };
    throw error;
  }
}

export function requestId(scope: string, key: string): Promise<string> {
  return hexDigest("SHA-256", JSON.stringify([scope, key]));
}

function asText(value: unknown): unknown {
  return Number.isFinite(value) ? String(value) : value;
}

/** The header is a structured string, but many clients send it bare. One that is malformed gives "". */
function keyInHeader({ headers }: Request): string | null {
  const header = headers.get("Idempotency-Key");
  if (!header?.startsWith('"')) return header;
  return QUOTED.exec(header)?.[1].replace(/\\(.)/g, "$1") ?? "";
}
