// The request that runs the handler. A handler that never started leaves nothing stored, one that may have succeeded
// is not run again, and one that failed leaves the key to its retry.
import { readCopy, toBytes } from "../http/bodies.ts";
import type { Handled } from "../http/context.ts";
import { afterLoss } from "../http/guarding.ts";
import { ANSWERED_EARLY, HandlerLease } from "../http/handler_lease.ts";
import { canBeCopied, discard, forbidsBody, isResponse, isStreamed, mayBeStreamed, remake } from "../http/responses.ts";
import { LockLostError } from "../lock/errors.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import type { Released } from "../lock/store/protocol.ts";
import { ignore } from "../support/time.ts";
import type { IdempotentContext, IdempotentState, Outcome } from "./context.ts";
import type { IdempotentOptionsFor } from "./options.ts";
import type { Ending, StoredRequest } from "./stored_request.ts";
import { encodeResponse } from "./stored_response.ts";

const MAX_BODY = 2 ** 20;
/** How long the client of a body of unknown length waits, in case it ends and can be stored first. */
const PATIENCE = 250;
/** Next.js writes the destination and the status into an error's `digest`. The destination may have semicolons. */
const NEXT_REDIRECT = /^NEXT_REDIRECT;\w+;(.*);(3\d\d);$/s;

interface Granted {
  key: string;
  attempt: number;
  lease: HeldLease;
  stored: StoredRequest;
  reader: object | undefined;
  /** Called when nothing is left to run. */
  done(): void;
}

/** Runs the handler under the lease, and records how it ended before its client hears. */
export class FirstRequest<Args extends unknown[]> {
  #earlier = new Headers();
  /** The store did not take a final response, since it no longer had the lease. */
  #wasTooLate = false;
  /** For a body that is still flowing: resolves when its ending is recorded. */
  #flowing?: Promise<void>;
  /** What an inner guard gave or threw, if one did not start its handler. */
  #refusal?: { instead: unknown };

  constructor(
    private context: IdempotentContext<Args>,
    private options: IdempotentOptionsFor<Args>,
    private granted: Granted,
  ) {}

  async run(): Promise<unknown> {
    const { context, granted: { key, attempt, lease, reader } } = this;
    const given = new HandlerLease(lease);
    const state: IdempotentState = {
      ...context.state,
      outlivesClient: true,
      claims: [...context.state.claims ?? [], { idempotency: { key, attempt, lease: given }, reader }],
      onRefusal: (instead) => this.#refusal = { instead },
    };
    const conclude = context.watchHandler?.();
    let handled: Handled;
    try {
      this.#earlier = context.earlierHeaders();
      handled = await context.run(state);
    } catch (thrown) {
      const response = responseThrown(thrown);
      if (!response) given.revoke();
      const outcome = this.#outcome(thrown, conclude?.(thrown));
      if (outcome.status !== "answered") await this.#endUnanswered(outcome);
      else if (response) await this.#record(response, outcome).catch((error) => lease.report(error));
      else await this.#end({ state: "free" });
      throw thrown;
    }

    const { result, error, mayStillRun } = handled;
    const outcome = this.#outcome(result, conclude?.());
    if (mayStillRun) given.revoke();
    // Whoever threw an error, the app's `store` may say that its response is final.
    const mayBeFinal = outcome.status === "answered" || outcome.status === "unknown" && !outcome.isHeldBack;
    if (!mayBeFinal) return await this.#endUnanswered(outcome).then(() => result);
    await (isResponse(result) ? this.#record(result, outcome) : this.#end({ state: "unkept" }));

    const loss = lease.loss ?? (this.#wasTooLate && new LockLostError(lease.key, "the store no longer has it"));
    if (loss && !error) return await afterLoss(context, this.options, { result, earlier: this.#earlier, loss });
    return this.#flowing ? context.answer(endingAfter(this.#flowing, result as Response)) : result;
  }

  /** A handler that calls an inner guard itself may be refused, and then succeed in some other way. */
  #outcome(result: unknown, seen: Outcome = { status: "answered" }): Outcome {
    if (!this.#refusal) return seen;
    const { instead } = this.#refusal;
    if (instead !== undefined && instead !== result && !(isResponse(result) && !succeeded(result))) return seen;
    this.context.state.onRefusal?.(instead);
    return { status: "not started" };
  }

  /** Ends the lease of a request whose client does not get its handler's response. */
  async #endUnanswered(outcome: Exclude<Outcome, { status: "answered" }>): Promise<void> {
    const { lease, stored, done } = this.granted;
    if (outcome.status === "not started") return await this.#end({ state: "free" });
    if (outcome.status === "overtaken") return await this.#end(await this.#judgeDropped(outcome.response));
    // As after a crash, the key is left to expire. Until then it keeps retries out, and the store takes a success.
    lease.backgroundWork().then(() => lease.forfeit(ANSWERED_EARLY)).then(done);
    outcome.success.then(async (response) => await lease.end(stored.end(await this.#judgeDropped(response)))).catch(
      ignore,
    );
  }

  /** Ends the lease, at once or with the body, whatever goes wrong. */
  async #record(response: Response, outcome: Outcome): Promise<void> {
    let ending = byStatus(response);
    try {
      ending = await this.#judge(response, this.granted.lease.lossSignal);
    } finally {
      if (ending.state === "free" && outcome.status === "unknown") await this.#endUnanswered(outcome);
      else await (ending.state === "streaming" ? this.#follow(response) : this.#end(ending));
    }
  }

  /** For a response that no client will read. */
  async #judgeDropped(response: Response | undefined): Promise<Ending> {
    if (!response) return { state: "unkept" };
    const ending = await this.#judge(response).catch((error) => this.granted.lease.report(error)) ?? byStatus(response);
    discard(response);
    // The writer of a dropped stream may have been told to stop, so its end would prove nothing.
    return ending.state === "streaming" ? { state: "unkept" } : ending;
  }

  /** A body that does not end soon enough to be stored before its client gets it is `streaming`. */
  async #judge(response: Response, signal?: AbortSignal): Promise<Ending> {
    const { store = succeeded, maxBody = MAX_BODY } = this.options;
    const isReadable = canBeCopied(this.context.request, response);
    const hasBody = !forbidsBody(response.status);
    // The app's `store` may read what it gets.
    const copy = store === succeeded || !isReadable ? undefined : hasBody ? response.clone() : remake(response);
    try {
      if (!await store(copy ?? response)) return { state: "free" };
    } finally {
      if (copy) discard(copy);
    }
    if (!hasBody) return this.#whole(response, null);
    if (!isReadable) return { state: "unkept" };
    if (isStreamed(response) && response.body) return { state: "streaming" };
    const reading = { patience: mayBeStreamed(response) ? 0 : PATIENCE, signal, bytesOnly: true };
    // A body that breaks, or whose chunks are text, is left to flow: `endingAfter` deals with both.
    const body = await readCopy(response, maxBody, reading).catch(() => "unfinished" as const);
    if (body === "unfinished") return { state: "streaming" };
    return body === "too large" ? { state: "unkept" } : this.#whole(response, body);
  }

  /** The response is made final first, so that a crash in the middle of its body does not run the handler again. */
  async #follow(response: Response): Promise<void> {
    const { lease, stored } = this.granted;
    // Later middleware may change the response's headers for its own client while the body flows.
    const head = new Response(null, response);
    const read = readCopy(response, this.options.maxBody ?? MAX_BODY, { signal: lease.lossSignal }).catch(ignore);
    if (!lease.loss) this.#noteReply(await stored.write(lease, { state: "streaming" }).catch(ignore));
    if (this.#wasTooLate) lease.forfeit("the store no longer has it");
    this.#flowing = read.then((body) => {
      // A writer whose outer lease has aborted may have stopped half way.
      const isWhole = body instanceof Uint8Array && !this.context.state.held.some(({ given }) => given.signal.aborted);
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
    if (ending.state !== "free" && released?.held) this.#noteReply(released);
  }

  #noteReply(reply: Released | void): void {
    if (reply?.outcome === false) this.#wasTooLate = true;
  }
}

function succeeded({ status }: Response): boolean {
  return status < 400;
}

/** How a request ends if `store` throws. */
function byStatus(response: Response): Ending {
  return { state: succeeded(response) ? "unkept" : "free" };
}

/** The same response, whose client sees the end of the body only after `stored`, so that its retry finds it. */
function endingAfter(stored: Promise<unknown>, response: Response): Response {
  const reader = response.body!.getReader();
  const body = new ReadableStream<Uint8Array>({
    async pull(controller) {
      const { done, value } = await reader.read().catch((error) => stored.then(() => Promise.reject(error)));
      if (!done) return controller.enqueue(toBytes(value));
      await stored;
      controller.close();
    },
    // This settles only when the copy has been read too.
    cancel: (reason) => void reader.cancel(reason).catch(ignore),
  }, { highWaterMark: 0 });
  return new Response(body, response);
}

/** The response that a handler meant by what it threw, as React Router, Next.js and SvelteKit do. */
function responseThrown(thrown: unknown): Response | undefined {
  if (isResponse(thrown)) return thrown;
  const { digest, status, location } = Object(thrown);
  const next = typeof digest === "string" && NEXT_REDIRECT.exec(digest);
  if (next) return redirect(Number(next[2]), next[1]);
  const isRedirect = Number.isInteger(status) && status >= 300 && status <= 308 && typeof location === "string";
  return isRedirect ? redirect(status, location) : undefined;
}

function redirect(status: number, location: string): Response {
  // A header can carry only some characters.
  const encoded = location.replace(/\p{Cs}/gu, "\uFFFD").replace(/[^ -~]+/g, encodeURIComponent);
  return new Response(null, { status, headers: { location: encoded } });
}
