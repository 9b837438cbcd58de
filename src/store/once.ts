import { STORE } from "./compact_lua.ts";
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

/** Says whether `lease` still stood, and so whether the value was stored. */
export async function storeValue(
  database: Database,
  lease: { key: string; token: string },
  key: string,
  json: string,
  keep: number,
): Promise<boolean> {
  const names = [database.name("lock", lease.key), database.name("value", key)];
  const args = [lease.token, VALUE_MARK + json, Math.ceil(keep)];
  return (await database.rest.run<{ held: boolean }>(STORE, names, args, { key })).held;
}
