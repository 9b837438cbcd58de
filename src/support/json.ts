import { expect } from "./check.ts";

export function toJson(name: string, value: unknown): string {
  let json: string | undefined;
  try {
    json = JSON.stringify(value);
  } catch { /* Reported below, by name. */ }
  expect(json, name, "a value that JSON can carry");
  return json;
}

/**
 * As `toJson`, for a value that the app will get back. `undefined` has no JSON, so it is stored as no text.
 *
 * @throws {TypeError} For an object, at any depth, whose contents JSON would drop: a Map, a Set, an Error and the like.
 */
export function toWholeJson(name: string, value: unknown): string {
  if (value === undefined) return "";
  const json = toJson(name, value);
  JSON.stringify(value, (field, item) => {
    if (!isEmptiedByJson(item)) return item;
    const where = field ? ` in the field ${JSON.stringify(field)}` : "";
    const kind = item.constructor?.name ?? "object";
    throw new TypeError(`${name} has a ${kind}${where}, whose contents JSON would drop. Convert it to plain data`);
  });
  return json;
}

function isEmptiedByJson(item: unknown): boolean {
  if (typeof item !== "object" || item === null || Array.isArray(item)) return false;
  if (item instanceof String || item instanceof Number || item instanceof Boolean) return false;
  // By depth, not by identity, since an object from another realm has another `Object.prototype`.
  const prototype = Object.getPrototypeOf(item);
  if (!prototype || !Object.getPrototypeOf(prototype)) return false;
  const isBuiltIn = Object.prototype.toString.call(item) !== "[object Object]";
  return isBuiltIn || Symbol.iterator in item || !Object.keys(item).length;
}

export function fromJson<T>(json: string): T {
  return json ? JSON.parse(json) : undefined as T;
}
