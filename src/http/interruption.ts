// What `serialize` adds to an interruptible lease: a hang-up interrupts it, and the interruption is answered with 409.
import { onAbort } from "../support/abort.ts";
import type { LockInterruptedError } from "../lock/errors.ts";
import type { RequestContext } from "./context.ts";
import type { Held } from "./request_state.ts";
import { problem } from "./responses.ts";

const LONGEST_CHAIN = 10;

/** The reason is not shown, since it may be another user's text. */
export function interrupted(context: Pick<RequestContext<[]>, "earlierHeaders" | "answer">): Response {
  return problem(context, 409, "The request was interrupted.");
}

/** Whether the handler threw its own request's interruption: as it is, as a `cause`, or as an `AbortError`. */
export function isInterruption(error: unknown, held: readonly Held[]): boolean {
  const reasons = held.map(({ lease }) => lease.interruption).filter(Boolean);
  for (let depth = 0; reasons.length && error && depth < LONGEST_CHAIN; depth++) {
    const { name, cause } = Object(error);
    // Some APIs drop the signal's reason.
    if (reasons.includes(error as LockInterruptedError) || name === "AbortError" && cause === undefined) return true;
    error = cause;
  }
  return false;
}

/** Calls back when one of these leases is interrupted, until the function that this gives is called. */
export function onInterruption(held: readonly Held[], callback: (error: LockInterruptedError) => void): () => void {
  const stops = held.filter(({ lease, settings }) => settings.interruptible && lease.remaining).map(({ lease }) =>
    // A turn later, since the callback may run the app's listeners.
    onAbort(lease.signal, () => queueMicrotask(() => lease.interruption && callback(lease.interruption)))
  );
  return () => stops.forEach((stop) => stop());
}

/** Interrupts a request's lease when its client hangs up. */
export class HangUp {
  #isHandlerRunning = true;
  /** Call it before the response ends: `Deno.serve` aborts the request's signal after a success too. */
  readonly stop: () => void;

  constructor({ request, isAnswered }: Pick<RequestContext<[]>, "request" | "isAnswered">, private held: Held) {
    this.stop = onAbort(request.signal, () => {
      // An earlier time-out's response is such a success.
      if (!(this.#isHandlerRunning && isAnswered?.())) queueMicrotask(() => this.note());
    });
  }

  noteHandlerEnd(): void {
    this.#isHandlerRunning = false;
  }

  note(): void {
    this.held.lease.interrupt("disconnected");
  }
}
