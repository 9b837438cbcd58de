// `serialize` from the start of the handler to the release.
import type { LockInterruptedError } from "../lock/errors.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import { onAbort } from "../support/abort.ts";
import { after, ignore, within } from "../support/time.ts";
import { letTimersRun, readCopy } from "./bodies.ts";
import type { Handled, Held, RequestContext } from "./context.ts";
import { onInterruption } from "./departure.ts";
import { afterLoss, dropResult } from "./guarding.ts";
import type { SerializeOptionsFor } from "./options.ts";
import { canBeCopied, forbidsBody, interrupted, isResponse, isStreamed, isTaken, mayBeStreamed } from "./responses.ts";

/** Workers end background work 30 s after a hang-up, and the release has to come before that. */
const DRAIN = 25_000;
/** A body that nobody starts to read in this time was dropped, as by an outer middleware, and counts as a hang-up. */
const UNREAD = 10_000;
/** How far down the causes of an error an interruption is looked for. */
const LONGEST_CHAIN = 10;

interface Ending {
  /** Whether the response waits for the release. */
  awaitsRelease: boolean;
  /** Called when nothing of the critical section is left to run. */
  done(): void;
}

/** Runs the rest of the route with one more lease. */
export function runHolding<Args extends unknown[]>(context: RequestContext<Args>, held: Held): Promise<Handled> {
  return context.run({ ...context.state, held: [...context.state.held, held] });
}

/** Runs the handler under the lease, releases when the handler or its body ends, and reports a loss. */
export async function runSection<Args extends unknown[]>(
  context: RequestContext<Args>,
  options: SerializeOptionsFor<Args>,
  held: Held,
  { awaitsRelease, done }: Ending,
): Promise<unknown> {
  const { lease, given, settings } = held;
  const { held: outer, outlivesClient } = context.state;
  const stopPassingOn = onInterruption(outer, (interruption) => given.passOn(interruption));
  lease.ended.then(stopPassingOn);
  let earlier = new Headers();
  const hangUpInterrupts = settings.interruptible && options.drain === undefined && !outlivesClient;
  const noteHangUp = () => void (hangUpInterrupts && lease.interrupt("disconnected"));
  let stopListening = ignore;
  let handled: Handled | undefined;

  const release = async () => {
    // `Deno.serve` aborts the request's signal after a success too.
    stopListening();
    if (!handled || handled.mayStillRun) given.revoke();
    const disposed = lease[Symbol.asyncDispose]();
    Promise.all([disposed, lease.ended]).then(done);
    if (awaitsRelease) await disposed;
  };
  const follow = (response: Response) =>
    followBody(response, lease, {
      drain: options.drain ?? DRAIN,
      onHangUp: noteHangUp,
      finish(wasCutOff) {
        if (wasCutOff) lease.forfeit("the client left, and the response did not end");
        return release();
      },
    });
  const answerInterruption = () => {
    dropResult(context, handled?.result, earlier);
    return interrupted(context);
  };

  try {
    earlier = context.earlierHeaders();
    if (hangUpInterrupts) {
      // The end of an earlier timeout's response is no hang-up.
      const onAborted = () => (handled || !context.isAnswered?.()) && queueMicrotask(noteHangUp);
      stopListening = onAbort(context.request.signal, onAborted);
    }
    handled = await runHolding(context, held);
    const { result, error } = handled;
    // The answer to an error is not the handler's body, and an earlier time-out's may be on its way already.
    const isFollowed = !error && isResponse(result) && await outlastsHandler(context.request, result, options.hold);
    if (isFollowed && lease.remaining) return context.answer(follow(result));
  } catch (thrown) {
    await release();
    if (isInterruption(thrown, [...outer, held])) return answerInterruption();
    throw thrown;
  }

  await release();
  const { result, error } = handled;
  if (isInterruption(error, [...outer, held])) return answerInterruption();
  const { loss } = lease;
  // The answer to a handler's own error, or to its time-out, says more than the loss.
  return !loss || error ? result : afterLoss(context, options, { result, earlier, loss });
}

/** Whether the lease should last until the response's body ends. A HEAD reply's body is dropped unread. */
async function outlastsHandler(request: Request, response: Response, hold?: "handler" | "body"): Promise<boolean> {
  if (hold === "handler" || request.method === "HEAD") return false;
  const isAlwaysFollowed = hold === "body" || isStreamed(response);
  if (!isAlwaysFollowed && !mayBeStreamed(response)) return false;
  if (forbidsBody(response.status) || !canBeCopied(request, response)) return false;
  return (isAlwaysFollowed || await isBeingWritten(response)) && response.body !== null && !isTaken(response);
}

/** A body that is complete can be read to its end before any timer fires. */
function isBeingWritten(response: Response): Promise<boolean> {
  return readCopy(response, 16 * 2 ** 20, { patience: 0 }).then((body) => typeof body === "string", () => true);
}

/** Whether the handler threw its own request's interruption: as it is, as a `cause`, or as an `AbortError`. */
function isInterruption(error: unknown, held: readonly Held[]): boolean {
  const reasons = held.map(({ lease }) => lease.interruption).filter(Boolean);
  for (let depth = 0; reasons.length && error && depth < LONGEST_CHAIN; depth++) {
    const { name, cause } = Object(error);
    // Some APIs drop the signal's reason.
    if (reasons.includes(error as LockInterruptedError) || name === "AbortError" && cause === undefined) return true;
    error = cause;
  }
  return false;
}

interface Following {
  drain: number;
  onHangUp(): void;
  finish(cutOff: boolean): Promise<void>;
}

/**
 * Passes the response's body through, and calls `finish` once whatever writes it has ended. The client sees the end
 * of the body after `finish` resolves, and an error if the lease is lost first.
 *
 * A stream's writer may run on after the client hangs up, and cancelling their stream would hide when they end.
 * So the body is read on for up to `drain` milliseconds; `finish` is told if it had to be cut off.
 */
function followBody(
  response: Response,
  lease: HeldLease,
  { drain, onHangUp, finish }: Following,
): Response {
  const source = response.body!.getReader();
  let ending: Promise<void> | undefined;
  let stopTimer = ignore;
  const end = (cutOff = false) => {
    stopTimer();
    return ending ??= finish(cutOff);
  };

  const readToEnd = async () => {
    for (let chunks = 1; !(await source.read()).done; chunks++) await letTimersRun(chunks);
    return false;
  };

  let abandoned = false;
  const abandon = async (reason: unknown) => {
    abandoned = true;
    if (!ending) onHangUp();
    stopTimer();
    end(await within(readToEnd().catch(() => false), drain, () => true));
    source.cancel(reason).catch(ignore);
  };

  const body = new ReadableStream<Uint8Array>({
    start(controller) {
      stopTimer = after(UNREAD, () => {
        const error = new Error("the response's body was not read in time");
        controller.error(error);
        abandon(error);
      });
      const signal = lease.lossSignal;
      signal.addEventListener("abort", () => {
        controller.error(signal.reason);
        source.cancel(signal.reason).catch(ignore);
        // A turn later, since the abort may come from inside `finish`.
        queueMicrotask(end);
      });
    },
    async pull(controller) {
      stopTimer();
      const chunk = await source.read().catch((error) => end().then(() => Promise.reject(error)));
      if (abandoned) return;
      if (!chunk.done) return controller.enqueue(chunk.value);
      await end();
      controller.close();
    },
    cancel: (reason) => void abandon(reason),
  }, { highWaterMark: 0 });
  return new Response(body, response);
}
