import { hexDigest } from "../hash.ts";
import { COUNT } from "./compact_lua.ts";
import type { Database } from "./database.ts";
import { CHANNEL } from "./names.ts";
import type { Subscribe } from "./wakeups.ts";

/** A hash, because a comma or a line break in a channel's name would break the stream's framing. */
function channelOf(database: Database, key: string): Promise<string> {
  return hexDigest("SHA-1", database.name("latch1", key));
}

async function run(database: Database, key: string, args: unknown[], signal?: AbortSignal): Promise<number> {
  return (await database.rest.run<{ left: number }>(COUNT, [database.name("latch1", key)], args, { key, signal })).left;
}

/** Counts `id`, and gives how many of `count` ids are still missing. */
export async function countId(
  database: Database,
  key: string,
  count: number,
  id: string,
  ttl: number,
): Promise<number> {
  return run(database, key, [count, id, Math.ceil(ttl), CHANNEL + await channelOf(database, key)]);
}

export function idsMissing(database: Database, key: string, count: number, signal?: AbortSignal): Promise<number> {
  return run(database, key, [count], signal);
}

export async function latchWakeups(database: Database, key: string): Promise<Subscribe<unknown> | undefined> {
  return database.channel(await channelOf(database, key));
}
