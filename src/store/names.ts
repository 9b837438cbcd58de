/** The kinds of Redis key. A lock record and a cached value carry their version inside; the rest in this name. */
export type Kind = "lock" | "value" | "latch1" | "job1" | "stats1";

/** This much of a token names its holder in channels and tombstones. The rest stays secret. */
export const ID_LENGTH = 18;
export const CHANNEL = "edge-lock:";

/** Starts every lock record, and gives its version. */
export const RECORD_MARK = "edge-lock/1 ";
/** Every reply and wake-up is a JSON object with this field, which tells it from a faked or foreign one. */
export const REPLY_MARK = "edgeLock";

/**
 * A Redis key is `<prefix>#<kind>:<key>`. A `#` in the prefix is escaped, so that no two prefixes share a name,
 * and so is a `"`, so that the SDK never takes a name for JSON.
 */
export function namespaceOf(prefix: string): string {
  return `${prefix.replace(/[%#"]/g, encodeURIComponent)}#`;
}
