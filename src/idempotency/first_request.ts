import type { Handled } from "../http/context.ts";
import { afterLoss } from "../http/guarding.ts";
import { ANSWERED_EARLY, HandlerLease } from "../http/handler_lease.ts";
import { canBeCopied, discard, isResponse } from "../http/responses.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import type { Released } from "../lock/store/protocol.ts";
import { LockLostError } from "../lock/errors.ts";
import { ignore } from "../support/time.ts";
import type { IdempotentContext, Overtaken } from "./context.ts";
import type { IdempotentOptionsFor } from "./options.ts";
import { endingAfter, isFinal, readPromptly, readToEnd, succeeded } from "./recording.ts";
import type { Ending, StoredRequest } from "./stored_request.ts";
import { encodeResponse } from "./stored_response.ts";
import { responseThrown } from "./thrown.ts";

const MAX_BODY = 2 ** 20;

interface Granted {
  key: string;
  attempt: number;
  lease: HeldLease;
  stored: StoredRequest;
  /** Called when nothing is left to run. */
  done(): void;
}

/** Runs the handler under the lease, and records how it ended before its client hears. */
export class FirstRequest<Args extends unknown[]> {
  #earlier = new Headers();
  /** The store did not take a final response, since it no longer had the lease. */
  #wasRefused = false;
  /** For a body that is still flowing: resolves when its ending is recorded. */
  #flowing?: Promise<void>;

  constructor(
    private context: IdempotentContext<Args>,
    private options: IdempotentOptionsFor<Args>,
    private granted: Granted,
  ) {}

  async run(): Promise<unknown> {
    const { context, granted: { key, attempt, lease } } = this;
    const given = new HandlerLease(lease);
    let overtaken: Overtaken | undefined;
    let handled: Handled;
    try {
      this.#earlier = context.earlierHeaders();
      const state = { ...context.state, outlivesClient: true, idempotency: { key, attempt, lease: given } };
      handled = await context.runWatched(state, (found) => overtaken = found);
    } catch (thrown) {
      const response = responseThrown(thrown);
      if (!response) given.revoke();
      if (overtaken) await this.#afterOvertaking(overtaken);
      else if (response) await this.#record(response).catch((error) => lease.report(error));
      else await this.#end({ state: "free" });
      throw thrown;
    }

    const { result, error, mayStillRun } = handled;
    if (overtaken) return await this.#afterOvertaking(overtaken).then(() => result);
    if (mayStillRun) given.revoke();
    if (isResponse(result)) await this.#record(result);
    else await this.#end({ state: "unkept" });

    const loss = lease.loss ?? (this.#wasRefused && new LockLostError(lease.key, "the store no longer has it"));
    if (loss && !error) return await afterLoss(context, this.options, { result, earlier: this.#earlier, loss });
    return this.#flowing ? context.answer(endingAfter(this.#flowing, result as Response)) : result;
  }

  async #afterOvertaking(overtaken: Overtaken): Promise<void> {
    const { lease, done } = this.granted;
    if (overtaken.status === "running") {
      // As after a crash, the key is left to expire, which gives the handler time to heed its signal.
      lease.forfeit(ANSWERED_EARLY);
      return done();
    }
    if (!overtaken.response) return await this.#end({ state: "unkept" });
    await this.#record(overtaken.response, { isDropped: true }).catch((error) => lease.report(error));
    discard(overtaken.response);
  }

  /** Ends the lease, at once or with the body, whatever goes wrong. */
  async #record(response: Response, { isDropped = false } = {}): Promise<void> {
    let ending: Ending = { state: succeeded(response) ? "unkept" : "free" };
    try {
      ending = await this.#judge(response);
      // The writer of a dropped stream may have been told to stop, so its end would prove nothing.
      if (isDropped && ending.state === "streaming") ending = { state: "unkept" };
    } finally {
      await (ending.state === "streaming" ? this.#follow(response) : this.#end(ending));
    }
  }

  async #judge(response: Response): Promise<Ending> {
    const { store, maxBody = MAX_BODY } = this.options;
    const isReadable = canBeCopied(this.context.request, response);
    if (!await isFinal(response, isReadable, store)) return { state: "free" };
    const body = isReadable ? await readPromptly(response, maxBody, this.granted.lease.lossSignal) : "too large";
    if (body === "unfinished") return { state: "streaming" };
    return body === "too large" ? { state: "unkept" } : this.#whole(response, body);
  }

  /** The response is made final first, so that a crash in the middle of its body does not run the handler again. */
  async #follow(response: Response): Promise<void> {
    const { lease, stored } = this.granted;
    // Later middleware may change the response's headers for its own client while the body flows.
    const head = new Response(null, response);
    const read = readToEnd(response, this.options.maxBody ?? MAX_BODY, lease.lossSignal);
    if (!lease.loss) this.#noteRefusal(await stored.write(lease, { state: "streaming" }).catch(ignore));
    if (this.#wasRefused) lease.forfeit("the store no longer has it");
    this.#flowing = read.then((body) => {
      // A writer whose outer lease has aborted may have stopped half way.
      const isWhole = body && !this.context.state.held.some(({ given }) => given.signal.aborted);
      return this.#end(isWhole ? this.#whole(head, body) : { state: "unkept" });
    });
  }

  #whole(response: Response, body: Uint8Array | null): Ending {
    return { state: "done", response: encodeResponse(response, body, this.#earlier) };
  }

  /** A store that fails now is an event, and the release goes on trying. The client gets its response all the same. */
  async #end(ending: Ending): Promise<void> {
    const { lease, stored, done } = this.granted;
    const released = await lease.end(lease.loss ? undefined : stored.end(ending)).catch(ignore).finally(done);
    if (ending.state !== "free" && released?.held) this.#noteRefusal(released);
  }

  #noteRefusal(reply: Released | void): void {
    if (reply?.outcome === false) this.#wasRefused = true;
  }
}
