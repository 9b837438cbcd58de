// What a duplicate must have in common with the first request.
import { BodyTooLarge, MOST_REQUEST_BYTES, readCopy, toText } from "../http/bodies.ts";
import { hexDigest } from "../support/hash.ts";
import { toJson } from "../support/json.ts";
import type { IdempotentContext } from "./context.ts";

/** JSON that is longer or deeper counts byte for byte, since sorting it takes many times its size in memory. */
const MOST_SORTED = { length: 64 * 1024, depth: 64 };
const DEEPEST_VALUE = 500;
const GIVEN = "what fingerprint gives";
/** A string, with the colon that makes it a name; or a number. */
const TOKEN = /"([^"\\]*(?:\\.[^"\\]*)*)"(\s*:)?|-?\d[\d.eE+-]*/g;
/** In the source of a class, a use of a private member that is not a call. */
const PRIVATE_FIELD = /\.#[\w$]+(?![\w$(])/;

/** If two requests both have a `value`, it decides. Otherwise they match if either of the other hashes does. */
export interface Hashes {
  /** Of the bytes as they came. "" matches any request. */
  fingerprint: string;
  /** Of what JSON means, however it is laid out. */
  content?: string;
  /** Of all that the app's function gave. Earlier versions lack it, and compare only what JSON keeps of that. */
  value?: string;
}

type Source = Pick<IdempotentContext<[]>, "request" | "keptBody">;

const sha256 = (data: string | BufferSource) => hexDigest("SHA-256", data);
const isBytes = (value: unknown): value is BufferSource => value instanceof ArrayBuffer || ArrayBuffer.isView(value);

/**
 * Of the method, path, query and body.
 *
 * @throws {BodyTooLarge}
 */
export async function hashRequest(source: Source): Promise<Hashes> {
  const { method, url, headers } = source.request;
  const { pathname, search } = new URL(url);
  const withTarget = (digest: string) => sha256(JSON.stringify([method, pathname, search, digest]));
  const type = headers.get("content-type") ?? "";
  const body = await readBody(source, type);
  if (body instanceof FormData) return { fingerprint: await withTarget(await hashForm(body)) };
  const isShortJson = /^\w+\/([^;]+\+)?json\s*(;|$)/i.test(type) && body.length <= MOST_SORTED.length;
  const sorted = isShortJson ? sortedJson(toText(body) ?? "") : undefined;
  return {
    fingerprint: await withTarget(await sha256(body)),
    content: sorted && await withTarget(await sha256(sorted)),
  };
}

async function readBody({ request, keptBody }: Source, type: string): Promise<Uint8Array<ArrayBuffer> | FormData> {
  const wasRead = request.bodyUsed;
  if (Number(request.headers.get("content-length")) > MOST_REQUEST_BYTES) throw new BodyTooLarge();
  const kept = wasRead ? await keptBody?.() : undefined;
  if (kept instanceof FormData) return kept;
  if (wasRead && kept === undefined) {
    throw new TypeError("idempotent cannot read a request body that has been consumed. Put it earlier");
  }
  const bytes = await readCopy(wasRead ? new Response(kept) : request, MOST_REQUEST_BYTES) ?? new Uint8Array();
  if (typeof bytes === "string") throw new BodyTooLarge();
  // A framework may keep a form that it has read as bytes or as parts, and both must count alike.
  const isForm = /^multipart\/form-data/i.test(type) || wasRead && /^application\/x-www-form-urlencoded/i.test(type);
  if (!isForm) return bytes;
  return await new Response(bytes, { headers: { "content-type": type } }).formData().catch(() => bytes);
}

/** A form counts by its parts, since a client picks a new boundary each time that it sends one. */
async function hashForm(form: FormData): Promise<string> {
  const parts = [];
  for (const [name, part] of form) parts.push(typeof part === "string" ? [name, part] : [name, ...await partsOf(part)]);
  return await sha256(JSON.stringify(parts));
}

async function partsOf(blob: Blob & { name?: string }): Promise<unknown[]> {
  return [blob.name, blob.type, await sha256(await blob.arrayBuffer())];
}

/**
 * Of what the app's own function gave.
 *
 * @throws {TypeError} If it has a part whose content cannot be read.
 */
export async function hashValue(given: unknown): Promise<Hashes> {
  if (given instanceof FormData || isBytes(given)) {
    const fingerprint = await (isBytes(given) ? sha256(given) : hashForm(given));
    return { fingerprint, value: fingerprint };
  }
  const notes = { hasJson: true };
  // A parsed body may have `Infinity`, from `1e999`. Describing a long one item by item would take gigabytes.
  const isPlain = isJson(given) || isJson(given, () => true) && toJson(GIVEN, given).length > MOST_SORTED.length;
  const value = isPlain ? undefined : await sha256(await describe(given, [], notes));
  if (!notes.hasJson) return { fingerprint: "", value };
  const json = toJson(GIVEN, given);
  const sorted = sortedJson(json);
  const [fingerprint, content] = await Promise.all([sha256(json), sorted && sha256(sorted)]);
  return { fingerprint, content, value: value ?? content ?? fingerprint };
}

/** Whether JSON keeps all of a value. It makes no copy, since the value may be a whole body. */
function isJson(value: unknown, isKept: (number: number) => boolean = Number.isFinite, depth = 0): boolean {
  if (typeof value === "number") return isKept(value);
  if (value === null || value === undefined || typeof value === "string" || typeof value === "boolean") return true;
  if (typeof value !== "object") return false;
  // Before the stack runs out, the text takes over. A circular value has none, and is refused.
  if (depth === DEEPEST_VALUE) return !toJson(GIVEN, value).includes("{}");
  if (!Array.isArray(value) && !isPlainObject(value) || typeof Object(value).toJSON === "function") return false;
  return (Array.isArray(value) ? value : Object.values(value)).every((item) => isJson(item, isKept, depth + 1));
}

/** By depth, since an object of another realm has another `Object.prototype`. Its fields must not all be hidden. */
function isPlainObject(value: object): boolean {
  const prototype = Object.getPrototypeOf(value);
  if (prototype && Object.getPrototypeOf(prototype)) return false;
  return Object.keys(value).length > 0 || !Reflect.ownKeys(value).length;
}

/** A text that only values with the same content share. It clears `hasJson` where JSON would fail, or be huge. */
async function describe(value: unknown, path: string[], notes: { hasJson: boolean }): Promise<string> {
  if (isJson(value)) {
    const json = JSON.stringify(value) ?? "undefined";
    return typeof value === "object" && sortedJson(json) || json;
  }
  if (path.length > DEEPEST_VALUE) throw new TypeError(`${GIVEN} is circular, or nested too deeply`);
  if (typeof value === "bigint" || isBytes(value) && value.byteLength > MOST_SORTED.length) notes.hasJson = false;
  if (typeof value === "bigint" || typeof value === "number") return `${typeof value}(${value})`;
  if (isBytes(value)) return `bytes(${await sha256(value)})`;
  if (value instanceof Blob) return `file(${JSON.stringify(await partsOf(value))})`;
  if (value instanceof FormData) return `form(${await hashForm(value)})`;
  if (value instanceof URLSearchParams || value instanceof Headers) return `pairs(${JSON.stringify([...value])})`;
  const { toJSON } = Object(value);
  const isBoxed = [String, Number, Boolean].some((type) => value instanceof type);
  if (isBoxed || typeof toJSON === "function") {
    return await describe(isBoxed ? value!.valueOf() : toJSON.call(value), [...path, "toJSON()"], notes);
  }

  const isList = Array.isArray(value);
  const isCollection = isList || value instanceof Map || value instanceof Set;
  if (!isCollection && !isAllInFields(value)) {
    const kind = Object(value).constructor?.name || "object";
    const where = path.length ? ` at ${path.join(".")}` : "";
    throw new TypeError(
      `${GIVEN} has a value of type ${kind}${where}, whose content cannot be read. Give its data instead`,
    );
  }
  const parts: string[] = [];
  for (const [name, item] of isCollection ? [...value].entries() : Object.entries(value as object)) {
    const label = isCollection ? "" : `${JSON.stringify(name)}:`;
    if (isCollection || item !== undefined) parts.push(label + await describe(item, [...path, `${name}`], notes));
  }
  return isList ? `list(${parts})` : `${isCollection ? "members" : "fields"}(${parts.sort()})`;
}

/** False for a function, a promise, a stream and other built-in objects, and for a class with private fields. */
function isAllInFields(value: unknown): boolean {
  if (Object.prototype.toString.call(value) !== "[object Object]" || Symbol.asyncIterator in Object(value)) {
    return false;
  }
  for (let type = Object(value).constructor; typeof type === "function"; type = Object.getPrototypeOf(type)) {
    if (PRIVATE_FIELD.test(Function.prototype.toString.call(type))) return false;
  }
  return Object.keys(value as object).length > 0;
}

/**
 * One text for all layouts of a JSON value. A number stays as it was written, since parsing would round two long ones
 * to the same. Undefined if this is not JSON, or if an object has a name twice, which parsers read in different ways.
 */
function sortedJson(json: string): string | undefined {
  if (json.length > MOST_SORTED.length) return undefined;
  let namesLeft = 0;
  const tag = (token: string, text?: string, colon?: string) => {
    if (colon) namesLeft++;
    return colon ? token : text === undefined ? `"number ${token}"` : `"string ${text}"`;
  };
  const write = (value: unknown, depth: number): string => {
    if (typeof value !== "object" || value === null) return JSON.stringify(value);
    if (depth === MOST_SORTED.depth) throw new RangeError("nested too deeply to be sorted");
    if (Array.isArray(value)) return `[${value.map((item) => write(item, depth + 1))}]`;
    const fields = Object.entries(value).map(([name, item]) => `${JSON.stringify(name)}:${write(item, depth + 1)}`);
    namesLeft -= fields.length;
    return `{${fields.sort()}}`;
  };
  try {
    JSON.parse(json);
    const sorted = write(JSON.parse(json.replace(TOKEN, tag)), 0);
    return namesLeft === 0 ? sorted : undefined;
  } catch {
    return undefined;
  }
}
