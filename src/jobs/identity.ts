import { byteLength } from "../support/check.ts";
import { hexDigest } from "../support/hash.ts";

const MAX_PLAIN = 200;

/**
 * JSON with each object's fields sorted, or "" for undefined. A field that is undefined counts as absent.
 *
 * @throws {TypeError} For anything that would come back from JSON as something else, naming where it is.
 */
export function canonical(value: unknown, path: string): string {
  return value === undefined ? "" : write(value, path, []);
}

/** `value` as it will come out of a queue, with its fields in their own order. It throws as `canonical` does. */
export function copy<T>(value: T, path: string): T {
  return canonical(value, path) ? JSON.parse(JSON.stringify(value)) : value;
}

/** A name for `value` that is short enough for a key. */
export async function identify(value: unknown, path: string): Promise<string> {
  const text = canonical(value, path);
  return byteLength(text) > MAX_PLAIN ? `sha256-${await hexDigest("SHA-256", text)}` : text;
}

/** As `identify`, for what a key function gave. Nothing at all is most likely a misspelt field, the same for all jobs. */
export function identifyChoice(value: unknown, path: string): Promise<string> {
  const isNothing = value === undefined || canonical(value, path) === "{}" && Object.keys(value as object).length > 0;
  if (isNothing) throw new TypeError(`${path} gave undefined, which would make different jobs the same`);
  return identify(value, path);
}

export async function hashArgs(args: unknown): Promise<string> {
  return (await hexDigest("SHA-256", canonical(args, "args"))).slice(0, 32);
}

function write(value: unknown, path: string, parents: unknown[]): string {
  if (value === null || typeof value === "string" || typeof value === "boolean" || Number.isFinite(value)) {
    return JSON.stringify(value);
  }
  if (parents.includes(value)) throw new TypeError(`${path} is circular, which JSON cannot carry`);
  const inside = [...parents, value];
  if (Array.isArray(value)) return `[${Array.from(value, (item, i) => write(item, `${path}[${i}]`, inside))}]`;
  // By depth, not by identity, since an object from another realm has another `Object.prototype`.
  const prototype = typeof value === "object" && Object.getPrototypeOf(value);
  if (prototype === false || prototype && Object.getPrototypeOf(prototype)) {
    const what = prototype ? prototype.constructor?.name : typeof value === "number" ? value : typeof value;
    throw new TypeError(`${path} is ${what}, which JSON cannot carry`);
  }
  const fields = Object.entries(value as object).filter(([, field]) => field !== undefined);
  fields.sort(([a], [b]) => a < b ? -1 : 1);
  return `{${fields.map(([name, field]) => `${JSON.stringify(name)}:${write(field, `${path}.${name}`, inside)}`)}}`;
}
