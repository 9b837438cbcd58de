import { LockLostError } from "../support/errors.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import type { Ending, StoredRequest } from "./stored_request.ts";
import { ignore } from "../support/time.ts";
import { ANSWERED_EARLY, type Exchange, type Handled } from "../http/exchange.ts";
import { afterLoss } from "../http/guarding.ts";
import type { IdempotentOptionsFor } from "../http/options.ts";
import { record } from "./recording.ts";
import { canBeCopied } from "../http/responses.ts";
import { encodeResponse } from "./stored_response.ts";

interface FirstRequest {
  key: string;
  attempt: number;
  lease: HeldLease;
  stored: StoredRequest;
  /** Called when nothing is left to run. */
  done(): void;
}

/** Runs the handler under the lease, and records how it ended before its client hears. */
export async function runFirstRequest<Args extends unknown[]>(
  exchange: Exchange<Args>,
  options: IdempotentOptionsFor<Args>,
  { key, attempt, lease, stored, done }: FirstRequest,
): Promise<Response> {
  const { store = ({ status }: Response) => status < 400, maxBody = 2 ** 20 } = options;
  const earlier = exchange.earlierHeaders();

  // A store that fails now is an event, and the release goes on trying. The client gets its response all the same.
  const end = (ending: Ending) => lease.end(lease.loss ? undefined : stored.end(ending)).catch(ignore).finally(done);

  let handled: Handled;
  let isFinal: boolean;
  try {
    handled = await exchange.run({ idempotency: { key, attempt, lease } });
    if (handled.stillRunning) {
      // As after a crash, the key is left to expire, which gives the handler time to heed its signal.
      lease.forfeit(ANSWERED_EARLY);
      done();
      return handled.response;
    }
    if (handled.late === "unseen") return await end({ state: "unkept" }).then(() => handled.response);
    if (handled.late) handled = { response: handled.late };
    isFinal = await store(handled.response);
  } catch (error) {
    await end({ state: "free" });
    throw error;
  }

  let { response } = handled;
  let ending: Ending = { state: isFinal ? "unkept" : "free" };
  if (isFinal && canBeCopied(exchange.request, response)) {
    const original = response;
    const whole = (body: Uint8Array | null): Ending => ({
      state: "done",
      response: encodeResponse(original, body, earlier),
    });
    const recording = await record(
      response,
      maxBody,
      lease.signal,
      (body) => stored.write(lease, whole(body)).catch(ignore),
    );
    ending = recording.status === "whole"
      ? whole(recording.body)
      : { state: recording.mayEnd ? "streaming" : "unkept" };
    response = exchange.answer(recording.response);
  }

  const released = await end(ending);
  const wasRefused = isFinal && released?.held && released.outcome === false;
  const loss = lease.loss ?? (wasRefused ? new LockLostError(lease.key, "the store no longer has it") : undefined);
  if (!loss || handled.failed) return response;
  return await afterLoss(exchange, options, { response, earlier, loss });
}
