import { ONCE_STORE } from "./scripts.ts";
import type { Database } from "./database.ts";
import { unreadable } from "./failure.ts";

/** Not JSON, so that the SDK leaves `"42"` and `null` as they were stored. */
const VALUE_MARK = "edge-lock/1 ";

/** The JSON text that is cached for `key`, or null. One command. */
export async function readValue(database: Database, key: string, signal?: AbortSignal): Promise<string | null> {
  const text = await database.rest.call((redis) => redis.get(database.name("value", key)), { key, signal });
  if (text === null) return null;
  if (typeof text !== "string" || !text.startsWith(VALUE_MARK)) throw unreadable(key);
  return text.slice(VALUE_MARK.length);
}

export function storeValue(database: Database, key: string, json: string, keep: number) {
  return { script: ONCE_STORE, keys: [database.name("value", key)], args: [VALUE_MARK + json, Math.ceil(keep)] };
}
