/** Lets Upstash lock only the keys that a script declares, and not the whole database. */
export const KEY_LOCKING = "#!lua flags=allow-key-locking\n";

/** A Lua script. Its parts are shared with other scripts, so that a bundle holds each once. */
export interface Script {
  parts: string[];
  /** The SHA-1 of the joined parts, without and with `KEY_LOCKING` in front. */
  hash: string;
  flaggedHash: string;
}
