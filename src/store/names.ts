/** The kinds of Redis key. Where the name has no version, the value has one. */
export type Kind =
  | "lock"
  | "crowd2"
  | "index2"
  | "value"
  | "note1"
  | "copy1"
  | "response"
  | "burst1"
  | "latch1"
  | "job1"
  | "stats1";

/** The part of a token that names its caller in channels and tombstones. The rest stays secret. */
export function idOf(token: string): string {
  return token.slice(0, 18);
}

/**
 * A Redis key is `<prefix>#<kind>:<key>`. A `#` in the prefix is escaped, so that no two prefixes share a name,
 * and so is a `"`, so that the SDK never takes a name for JSON.
 */
export function namespaceOf(prefix: string): string {
  return `${prefix.replace(/[%#"]/g, encodeURIComponent)}#`;
}
