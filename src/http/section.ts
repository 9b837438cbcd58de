import { readCopy } from "./bodies.ts";
import type { Handled, RequestContext } from "./context.ts";
import { followBody } from "./follow_body.ts";
import { afterLoss, dropResult } from "./guarding.ts";
import { HangUp, interrupted, isInterruption, onInterruption } from "./interruption.ts";
import type { SerializeOptionsFor } from "./options.ts";
import type { Held } from "./request_state.ts";
import { canBeCopied, forbidsBody, isResponse, isStreamed, isTaken, mayBeStreamed } from "./responses.ts";

/** Workers end background work 30 s after a hang-up, and the release has to come before that. */
const DRAIN = 25_000;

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
  let hangUp: HangUp | undefined;
  let handled: Handled | undefined;

  const release = async () => {
    hangUp?.stop();
    if (!handled || handled.mayStillRun) given.revoke();
    const disposed = lease[Symbol.asyncDispose]();
    Promise.all([disposed, lease.ended]).then(done);
    if (awaitsRelease) await disposed;
  };
  const follow = (response: Response) =>
    followBody(response, lease, {
      drain: options.drain ?? DRAIN,
      onHangUp: () => hangUp?.note(),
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
    if (settings.interruptible && options.drain === undefined && !outlivesClient) hangUp = new HangUp(context, held);
    handled = await runHolding(context, held);
    hangUp?.noteHandlerEnd();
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
