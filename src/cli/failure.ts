import { LockBusyError, LockLostError, LockStoreError, type LockStoreErrorCode } from "../errors.ts";

/** From sysexits.h, so that they are unlikely to be a command's own. */
export const EXIT = { usage: 64, store: 69, lost: 70, busy: 75, settings: 78 };

/** A failure that one line explains. */
export class Failure extends Error {
  constructor(message: string, readonly status: number = EXIT.usage) {
    super(message);
  }
}

const CAUSES: Record<LockStoreErrorCode, string> = {
  unauthorized: "the database refused the token in UPSTASH_REDIS_REST_TOKEN",
  quota: "the database's quota is spent",
  timeout: "the database at UPSTASH_REDIS_REST_URL did not answer in time",
  unreachable: "cannot reach the database at UPSTASH_REDIS_REST_URL",
  unreadable: "UPSTASH_REDIS_REST_URL did not answer as a Redis REST API does",
  rejected: "the database refused a command",
};

export function toFailure(error: unknown): Failure {
  if (error instanceof Failure) return error;
  if (error instanceof LockBusyError) return new Failure(error.message, EXIT.busy);
  if (error instanceof LockLostError) return new Failure(error.message, EXIT.lost);
  if (error instanceof LockStoreError) {
    return new Failure(`${CAUSES[error.code]} (${(error.cause as Error).message})`, EXIT.store);
  }
  if ((error as { code?: string }).code === "ERR_PARSE_ARGS_UNKNOWN_OPTION") {
    return new Failure(`${(error as Error).message.split(". ")[0]}; try --help`);
  }
  const usage = error instanceof TypeError || error instanceof RangeError;
  return new Failure(error instanceof Error ? error.message : String(error), usage ? EXIT.usage : 1);
}
