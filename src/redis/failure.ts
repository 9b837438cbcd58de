import { LockStoreError, type LockStoreErrorCode } from "../support/errors.ts";

const KINDS: [LockStoreErrorCode, RegExp][] = [
  ["unreadable", /^(UpstashJSONParseError|SyntaxError)|did not return a result|^TypeError.*(\bmap\b|undefined|null)/],
  ["unauthorized", /WRONGPASS|NOAUTH|NOPERM|unauthorized|invalid token/i],
  ["quota", /ERR (max .*limit|DB capacity quota) exceeded|temporarily rate-limited|exceeding the defined budget/],
  ["rejected", /^(UpstashError|ReplyError)/],
  ["timeout", /^TimeoutError/],
];

/** The SDK's message without the command that it quotes, since that holds the lease token. */
export function messageOf(error: unknown): string {
  return String(error instanceof Error ? error.message : error).split(", command was:")[0];
}

function codeOf(error: unknown): LockStoreErrorCode {
  const text = `${error instanceof Error ? error.name : "Error"}: ${messageOf(error)}`;
  return KINDS.find(([, pattern]) => pattern.test(text))?.[0] ?? "unreachable";
}

/** The store stopped a script that ran for too long. What it had written stays. */
export function isKilled(error: unknown): boolean {
  return /execution timed out/i.test(messageOf(error));
}

export function isTooLarge(error: unknown): boolean {
  return /max \w+ size exceeded/i.test(messageOf(error));
}

/** The store said no to a request, for a reason that no other rule here explains. */
export function isRejection(error: unknown): boolean {
  return codeOf(error) === "rejected" && !isKilled(error) && !isTooLarge(error);
}

/** The store will answer nothing until its owner does something: mends the token, or pays. */
export function isLockedOut(error: unknown): boolean {
  if (!(error instanceof LockStoreError)) return false;
  return error.code === "unauthorized" || error.code === "quota" && !error.message.includes("temporarily");
}

/** Names the kind of an SDK failure. The cause is a copy without secrets, because loggers print causes too. */
export function toStoreError(error: unknown, key: string, restToken?: string): LockStoreError {
  if (error instanceof LockStoreError) return error;
  let message = messageOf(error);
  const code = codeOf(error);
  // A page that echoes the request may be cut in the middle of a secret, so none of it is kept.
  if (code === "unreadable") return unreadable(key);
  if (restToken) message = message.replaceAll(restToken, "[token]");
  const cause = new Error(message.replace(/[\da-f]{8}-[\da-f-]{9,27}/g, "[token]"));
  if (error instanceof Error) cause.name = error.name;
  return new LockStoreError(code, key, cause);
}

export function unreadable(key: string): LockStoreError {
  return new LockStoreError("unreadable", key, new Error("the reply was not one of edge-lock's"));
}
