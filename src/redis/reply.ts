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
    const value = typeof reply === "string" ? JSON.parse(reply) : reply;
    return isObject(value) && value.edgeLock === 1 ? value as Reply<Fields> : undefined;
  } catch {
    return undefined;
  }
}

/** Lua has one kind of table, so an empty list may arrive as `{}`. */
export function list<T>(table: T[]): T[] {
  return Array.isArray(table) ? table : [];
}
