// Middleware such as `timeout()` answers a request in its handler's place. Hono does not say which middleware answered,
// so `idempotent` has to judge from when the answer came and what it was. In doubt, the handler is not run again.
import type { Overtaken } from "../idempotency/context.ts";
import type { Context } from "../support/hono_types.ts";
import { after } from "../support/time.ts";
import { onAssigned, onBuilt } from "./internals.ts";
import type { Place } from "./place.ts";

/** An answer from further in gets back to the guard within this many promise jobs, unless middleware waits for I/O. */
const JOBS_TO_RETURN = 200;

const VALIDATED = ["json", "form", "query", "param", "header", "cookie"];

/** Whether middleware that gave up on a handler might answer with this status. */
export function isTimeoutStatus(status: unknown): boolean {
  return status === 408 || typeof status === "number" && status >= 500;
}

/** `timeout()` throws an `HTTPException`. An error without a status counts by how `onError` answered it. */
function isTimeout(error: unknown, response?: Response): boolean {
  if (error === undefined) return false;
  return isTimeoutStatus(Object(error).status) || isUsualTimeout(response);
}

/** A 500 or a 502 is more often a handler's own. */
function isUsualTimeout(errorOrResponse: unknown): boolean {
  return [408, 503, 504].includes(Object(errorOrResponse).status);
}

/** Each validator that lets a request through adds one. */
function countValidated({ req }: Context): number {
  return VALIDATED.filter((target) => req.valid(target as never) !== undefined).length;
}

/** The latest error that the request was answered for, or its first response. */
interface Answer {
  error: Error | undefined;
  isTimeout: boolean;
  /** The response that it took the place of. */
  replaced?: Response;
  /** The rest of the route went on after it, so it may have come from earlier middleware. */
  wasOutlived: boolean;
  /** The responses that were made after that, and that Hono dropped. */
  dropped: Set<Response>;
}

/** Watches how the rest of a route is answered. */
export class TimeoutWatch {
  #answer?: Answer;
  #latest?: Response;
  /** The answer that has yet to get back to a guard. */
  #returning?: Answer;
  #wasRefused = false;
  #isWrapped = false;
  #validatedEarlier: number;
  /** A later time-out needs a timer, which cannot fire before this one. */
  #hasWaited = false;
  readonly stop: () => void = after(0, () => this.#hasWaited = true);

  constructor(private c: Context, private place: Place) {
    this.#validatedEarlier = countValidated(c);
    onAssigned(c, (response) => this.#note(response));
  }

  /** A guard's `next` has returned. The time that the guard then takes to release is not the handler's. */
  noteReturn(): void {
    this.#returning = undefined;
  }

  /** An inner guard has not let the handler start. */
  noteRefusal(): void {
    this.#wasRefused = true;
  }

  /** For an error that was thrown past the guard, as it is inside `hono/combine`. */
  judgeThrown(error: unknown): Overtaken | undefined {
    if (this.#isAftermath(error)) return this.judge();
    return this.place.later > 0 && this.#hasWaited && isTimeout(error) ? { status: "running" } : undefined;
  }

  /** Undefined if `c.res` is the handler's own response, or the answer to its own error. */
  judge(): Overtaken | undefined {
    if (this.#wasRefused) return undefined;
    const { c, place } = this;
    if (!this.#answer) return this.#hasWaited && isTimeout(c.error, c.res) ? { status: "ended" } : undefined;

    const { replaced, wasOutlived, dropped } = this.#answer;
    if (dropped.size) return { status: "ended", response: [...dropped].at(-1) };
    // A validator neither answers for the handler nor delays its answer, unless it was combined with a time-out.
    const onlyValidators = place.later === countValidated(c) - this.#validatedEarlier;
    if ((!place.later || onlyValidators) && wasOutlived) return { status: "ended", response: replaced };
    if (!place.later || onlyValidators && ![c.error, c.res].some(isUsualTimeout)) return undefined;
    if (!this.#answer.isTimeout) return undefined;
    const hasEnded = wasOutlived && place.hasEarlier || replaced !== undefined && replaced.status < 400;
    return { status: hasEnded ? "ended" : "running" };
  }

  /** Later middleware that goes on to change a time-out's response fails in this way, since it has been sent. */
  #isAftermath(error: unknown): boolean {
    return error instanceof TypeError && this.place.later > 0 &&
      Boolean(this.#answer?.isTimeout && this.#answer.wasOutlived);
  }

  #note(response: Response): void {
    const { error } = this.c;
    this.#answer?.dropped.delete(response);
    if (!this.#answer || error !== this.#answer.error && !this.#isAftermath(error)) {
      // An earlier time-out may have been due already when the watch began.
      const mayBeTimeout = this.#hasWaited ? isTimeout(error, response) : [408, 504].includes(Object(error).status);
      this.#answer = { error, isTimeout: mayBeTimeout, replaced: this.#latest, wasOutlived: false, dropped: new Set() };
      if (error || response.status >= 400) this.#awaitReturn(this.#answer);
    }
    this.#latest = this.c.res;
  }

  async #awaitReturn(answer: Answer): Promise<void> {
    this.#returning = answer;
    // A timer would not do: the handler might end before it fires.
    for (let jobs = 0; jobs < JOBS_TO_RETURN; jobs++) {
      await undefined;
      if (this.#returning !== answer) return;
    }
    answer.wasOutlived = true;
    if (this.#isWrapped) return;
    this.#isWrapped = true;
    onBuilt(this.c, (built) => this.#answer?.wasOutlived && this.#answer.dropped.add(built));
  }
}
