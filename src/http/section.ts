import { ANSWERED_EARLY, type Exchange, type Handled, type Held } from "./exchange.ts";
import { followBody } from "./follow_body.ts";
import { afterLoss } from "./guarding.ts";
import type { SerializeOptionsFor } from "./options.ts";
import { canBeCopied, isStreamed } from "./responses.ts";

/** Workers end background work 30 s after a hang-up, and the release has to come before that. */
const DRAIN = 25_000;

interface Ending {
  /** Whether the response waits for the release. */
  awaitsRelease: boolean;
  /** Called when nothing of the critical section is left to run. */
  done(): void;
}

/** Runs the handler under the lease, releases when the handler or its body ends, and reports a loss. */
export async function runSection<Args extends unknown[]>(
  exchange: Exchange<Args>,
  options: SerializeOptionsFor<Args>,
  held: Held,
  { awaitsRelease, done }: Ending,
): Promise<Response> {
  const { lease } = held;
  const release = async () => {
    const disposed = lease[Symbol.asyncDispose]();
    Promise.all([disposed, lease.ended]).then(done);
    if (awaitsRelease) await disposed;
  };
  const earlier = exchange.earlierHeaders();
  let handled: Handled;
  try {
    handled = await exchange.run({ held });
  } catch (error) {
    await release();
    throw error;
  }

  const { response, failed, stillRunning } = handled;
  if (stillRunning) lease.forfeit(ANSWERED_EARLY);
  if (lease.remaining && outlastsHandler(exchange.request, response, options.hold)) {
    return exchange.answer(followBody(response, lease, options.drain ?? DRAIN, (wasCutOff) => {
      if (wasCutOff) lease.forfeit("the client left, and the response did not end");
      return release();
    }));
  }
  await release();
  // The answer to a handler's own error, or to its time-out, says more than the loss.
  const { loss } = lease;
  return !loss || failed || stillRunning ? response : afterLoss(exchange, options, { response, earlier, loss });
}

/** Whether the lease should last until the response's body ends. A HEAD reply's body is dropped unread. */
function outlastsHandler(request: Request, response: Response, hold?: "handler" | "body"): boolean {
  if (hold === "handler" || request.method === "HEAD" || hold !== "body" && !isStreamed(response)) return false;
  return canBeCopied(request, response) && response.body !== null;
}
