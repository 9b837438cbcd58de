/**
 * Why the store gave no usable answer.
 *
 * - `unauthorized`: it refused the REST token.
 * - `quota`: the database's plan is spent, or it is being throttled.
 * - `timeout`: no answer came in time.
 * - `unreadable`: the answer was not ours, such as a gateway's error page.
 * - `unreachable`: the network failed, or too few databases of a quorum answered.
 * - `rejected`: it answered with some other error.
 */
export type LockStoreErrorCode = "unauthorized" | "quota" | "timeout" | "unreadable" | "unreachable" | "rejected";

/** Every value of {@linkcode LockError.code}. `failed` stands for an error that another caller's function threw. */
export type LockErrorCode = "busy" | "lost" | "interrupted" | "deadlock" | "failed" | LockStoreErrorCode;

/** The base of edge-lock's errors. Bad arguments give a plain `TypeError` or `RangeError` instead. */
export class LockError extends Error {
  /** The name of the class. */
  override name = "LockError";
  /** What went wrong. */
  declare readonly code: LockErrorCode;
  /** The key, or the first of several. */
  declare readonly key: string;

  /** Makes an error about `key`. */
  constructor(code: LockErrorCode, key: string, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
    this.key = key;
  }
}

/** The store gave no usable answer, so nothing is known of the key. */
export class LockStoreError extends LockError {
  /** The name of the class. */
  override name = "LockStoreError";
  /** Which failure it was. */
  declare readonly code: LockStoreErrorCode;

  /** Makes an error whose `cause` is the underlying failure. */
  constructor(code: LockStoreErrorCode, key: string, cause: Error) {
    super(code, key, `the lock store failed (${code}): ${cause.message}`, { cause });
  }
}

const LONGEST_MESSAGE = 4_000;

/** The message of whatever the app threw, short enough to store. */
export function messageToKeep(thrown: unknown): string {
  try {
    return String((thrown as Error | undefined)?.message ?? thrown).slice(0, LONGEST_MESSAGE);
  } catch {
    return "an error without a message";
  }
}
