import { LockStoreError, type LockStoreErrorCode } from "../support/errors.ts";
import { withoutPassword } from "../support/redis_url.ts";
import { LockBusyError, LockInterruptedError, LockLostError } from "../lock/errors.ts";

/** From sysexits.h, and the number after its last, so that they are unlikely to be a command's own. */
export const EXIT = { usage: 64, store: 69, lost: 70, busy: 75, settings: 78, interrupted: 79 };

/** A failure that one line explains. */
export class Failure extends Error {
  constructor(message: string, readonly status: number = EXIT.usage) {
    super(message);
  }
}

/** A variable that was found. `origin` names it and its place, and messages give that and never the value. */
export type Setting = Record<"value" | "origin", string>;
/** With no token, the URL is a redis:// one. */
export type Credentials = { url: Setting; token?: Setting };

function causeOf(code: LockStoreErrorCode, { url, token }: Credentials): string {
  const database = `the database (${url.origin})`;
  return {
    unauthorized: token
      ? `the database refused the token (${token.origin})`
      : `${database} refused the user or password`,
    quota: `${database} is over its quota, or is being throttled`,
    timeout: `${database} did not answer in time`,
    unreachable: `cannot reach ${database}`,
    unreadable: `${database} did not answer as ${token ? "a Redis REST API" : "Redis"} does`,
    rejected: `${database} refused a command`,
  }[code];
}

export function toFailure(error: unknown, credentials?: Credentials): Failure {
  if (error instanceof Failure) return error;
  if (error instanceof LockBusyError) return new Failure(error.message, EXIT.busy);
  if (error instanceof LockInterruptedError) return new Failure(error.message, EXIT.interrupted);
  if (error instanceof LockLostError) return new Failure(error.message, EXIT.lost);
  if (error instanceof LockStoreError && credentials) {
    const detail = withoutPassword((error.cause as Error).message, credentials.url.value);
    return new Failure(`${causeOf(error.code, credentials)}: ${detail}`, EXIT.store);
  }
  const { code, message } = error as Error & { code?: string };
  if (code === "ERR_PARSE_ARGS_UNKNOWN_OPTION") {
    return new Failure(`${message.split(". ")[0]}; try --help. A key that starts with a dash goes after --`);
  }
  if (code === "ERR_PARSE_ARGS_INVALID_OPTION_VALUE") return new Failure(message.replaceAll("\n", " "));
  const usage = error instanceof TypeError || error instanceof RangeError;
  return new Failure(error instanceof Error ? message : String(error), usage ? EXIT.usage : 1);
}
