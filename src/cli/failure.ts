import { LockStoreError, type LockStoreErrorCode } from "../support/errors.ts";
import { LockBusyError, LockInterruptedError, LockLostError } from "../lock/errors.ts";

/** From sysexits.h, and the number after its last, so that they are unlikely to be a command's own. */
export const EXIT = { usage: 64, store: 69, lost: 70, busy: 75, settings: 78, interrupted: 79 };

/** A failure that one line explains. */
export class Failure extends Error {
  constructor(message: string, readonly status: number = EXIT.usage) {
    super(message);
  }
}

/** Where the credentials came from. */
type Origins = Record<"url" | "token", { origin: string }>;

function causeOf(code: LockStoreErrorCode, credentials?: Origins): string {
  const database = credentials ? `the database (${credentials.url.origin})` : "the database";
  return {
    unauthorized: `the database refused the token${credentials ? ` (${credentials.token.origin})` : ""}`,
    quota: `${database} is over its quota, or is being throttled`,
    timeout: `${database} did not answer in time`,
    unreachable: `cannot reach ${database}`,
    unreadable: `${database} did not answer as a Redis REST API does`,
    rejected: `${database} refused a command`,
  }[code];
}

export function toFailure(error: unknown, credentials?: Origins): Failure {
  if (error instanceof Failure) return error;
  if (error instanceof LockBusyError) return new Failure(error.message, EXIT.busy);
  if (error instanceof LockInterruptedError) return new Failure(error.message, EXIT.interrupted);
  if (error instanceof LockLostError) return new Failure(error.message, EXIT.lost);
  if (error instanceof LockStoreError) {
    return new Failure(`${causeOf(error.code, credentials)}: ${(error.cause as Error).message}`, EXIT.store);
  }
  const { code, message } = error as Error & { code?: string };
  if (code === "ERR_PARSE_ARGS_UNKNOWN_OPTION") {
    return new Failure(`${message.split(". ")[0]}; try --help. A key that starts with a dash goes after --`);
  }
  if (code === "ERR_PARSE_ARGS_INVALID_OPTION_VALUE") return new Failure(message.replaceAll("\n", " "));
  const usage = error instanceof TypeError || error instanceof RangeError;
  return new Failure(error instanceof Error ? message : String(error), usage ? EXIT.usage : 1);
}
