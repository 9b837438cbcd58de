import { isObject } from "../support/check.ts";

/** What a script answers or publishes. See lua/lib/reply.lua. */
export type Reply<Fields> = Fields & {
  /** The store's clock. */
  now: number;
  /** The store refused the script's PUBLISH. */
  unpublished?: true;
};

/** Reads a script's reply, whether or not the SDK has parsed it. Anything else gives undefined. */
export function readReply<Fields>(reply: unknown): Reply<Fields> | undefined {
  try {
    const value = typeof reply === "string" ? parse(reply) : reply;
    return isObject(value) && value.edgeLock === 1 ? value as Reply<Fields> : undefined;
  } catch {
    return undefined;
  }
}

/** Puts the texts that follow the JSON in their places. */
function parse(reply: string): unknown {
  const lines = reply.split("\n>");
  if (lines.length === 1) return JSON.parse(reply);
  return JSON.parse(lines[0], (_, value) => value?.edgeLockLine ? lines[value.edgeLockLine] : value);
}

/** Lua has one kind of table, so an empty list may arrive as `{}`. */
export function list<T>(table: T[]): T[] {
  return Array.isArray(table) ? table : [];
}
