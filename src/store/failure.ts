import { LockStoreError, type LockStoreErrorCode } from "../errors.ts";

const KINDS: [LockStoreErrorCode, RegExp][] = [
  ["unreadable", /^(UpstashJSONParseError|SyntaxError)|did not return a result|^TypeError.*(\bmap\b|undefined|null)/],
  ["unauthorized", /WRONGPASS|NOAUTH|NOPERM|unauthorized|invalid token/i],
  ["quota", /ERR (max .*limit|DB capacity quota) exceeded/],
  ["rejected", /^UpstashError/],
  ["timeout", /^TimeoutError/],
];

/** The SDK's message without the command that it quotes, since that holds the lease token. */
export function messageOf(error: unknown): string {
  return String(error instanceof Error ? error.message : error).split(", command was:")[0];
}

/** Names the kind of an SDK failure. The cause is a copy without secrets, because loggers print causes too. */
export function toStoreError(error: unknown, key: string, restToken?: string): LockStoreError {
  if (error instanceof LockStoreError) return error;
  let message = messageOf(error);
  const name = error instanceof Error ? error.name : "Error";
  const code = KINDS.find(([, pattern]) => pattern.test(`${name}: ${message}`))?.[0] ?? "unreachable";
  // A page that echoes the request may be cut in the middle of a secret, so none of it is kept.
  if (code === "unreadable") return unreadable(key);
  if (restToken) message = message.replaceAll(restToken, "[token]");
  const cause = new Error(message.replace(/[\da-f]{8}-[\da-f-]{9,27}/g, "[token]"));
  cause.name = name;
  return new LockStoreError(code, key, cause);
}

export function unreadable(key: string): LockStoreError {
  return new LockStoreError("unreadable", key, new Error("the reply was not one of edge-lock's"));
}
