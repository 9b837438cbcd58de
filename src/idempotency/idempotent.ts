import { checkOptions } from "../support/check.ts";
import type { Acquired, OnQueued } from "../lock/acquisition.ts";
import { contend } from "../lock/waiting/contend.ts";
import { type Engine, engineOf, privateSettings, soleDatabase } from "../lock/engine.ts";
import type { Settings } from "../lock/options.ts";
import { type Settled, StoredRequest } from "./stored_request.ts";
import { DAY, now } from "../support/time.ts";
import { Departure } from "../http/departure.ts";
import { type Guard, valueFor } from "../http/context.ts";
import type { IdempotentContext } from "./context.ts";
import { FirstRequest } from "./first_request.ts";
import { afterStoreError, commonTerms, keepUntilDone, labelOf, runUnguarded } from "../http/guarding.ts";
import { identify } from "./identity.ts";
import { IDEMPOTENT_RULES, type IdempotentOptionsFor } from "./options.ts";
import { clientLeft, problem } from "../http/responses.ts";
import { decodeResponse } from "./stored_response.ts";

/** Runs the handler once for each idempotency key, and gives its response to the duplicates. */
export function idempotentGuard<Args extends unknown[]>(
  given: IdempotentOptionsFor<Args>,
): Guard<IdempotentContext<Args>> {
  const options = checkOptions(given, IDEMPOTENT_RULES, ["locker", "scope"]);
  const { locker, required, wait = 0, keep = DAY } = options;
  if (typeof locker !== "function") soleDatabase(engineOf(locker), "idempotent");

  return async (context) => {
    if (/^(GET|HEAD|OPTIONS)$/.test(context.request.method)) return runUnguarded(context);
    const identity = await identify(context, options);
    switch (identity.status) {
      case "no key":
        return required ? problem(context, 400, "The request needs an idempotency key.") : runUnguarded(context);
      case "bad key":
        return problem(context, 400, "An idempotency key is 1 to 255 characters, bare or in double quotes.");
      case "too large":
        return problem(context, 413, "The request's body is larger than 10 MiB.");
    }

    const engine = engineOf(valueFor(context, locker));
    const terms = { ...commonTerms(context, options, engine), wait, renew: true };
    const settings = { ...privateSettings(engine, terms), label: `idempotent ${labelOf(context)}` };
    const database = soleDatabase(engine, "idempotent");
    const stored = new StoredRequest(database, identity, keep, settings.maxHold);
    const { reader } = database.rest;
    const own = context.state.claims?.find(({ idempotency: { lease } }) =>
      lease.key === stored.lockKey && lease.remaining
    );
    if (own) {
      // The request is not its own duplicate. Another client has yet to see what an earlier attempt wrote.
      const caughtUp = reader === own.reader ? Promise.resolve() : database.rest.catchUp({ key: stored.lockKey });
      return caughtUp.then(() => runUnguarded(context), (error) => afterStoreError(context, options, error));
    }
    const { done } = keepUntilDone(settings);
    const departure = new Departure(context);
    let contest;
    try {
      contest = await awaitTurn(engine, stored, settings, () => departure.watch()).finally(() => departure.stop());
    } catch (error) {
      done();
      return departure.hasHappened ? clientLeft() : afterStoreError(context, options, error);
    }

    if (contest.status === "granted") {
      const { lease, outcome: { attempt } } = contest;
      if (departure.hasHappened) {
        return lease.end(stored.end({ state: "free" })).then(done, done).then(clientLeft);
      }
      return await new FirstRequest(context, options, { key: identity.key, attempt, lease, stored, reader, done })
        .run();
    }
    done();
    if (contest.status === "decided") return answerDuplicate(context, contest.verdict);
    return stillRunning(context);
  };
}

function stillRunning<Args extends unknown[]>(context: IdempotentContext<Args>): Response {
  return problem(context, 409, "A request with this idempotency key is still running.", 1_000);
}

/** Ends with the lease, with the first request's outcome, or when the wait is over. */
function awaitTurn(engine: Engine, stored: StoredRequest, settings: Settings, onQueued: OnQueued) {
  const end = now() + settings.wait;
  return contend<unknown, Acquired<{ attempt: number }, Settled>>(engine, stored.lockKey, settings, {
    end,
    source: stored.wakeups(),
    onQueued,
    async ask(tryLock) {
      const result = await tryLock<{ attempt: number }, Settled>(stored.begin());
      const mayChange = result.status === "busy" ||
        result.status === "decided" && result.verdict.status === "streaming";
      if (!mayChange || now() >= end) return { status: "done", result };
      return { status: "waiting", due: result.status === "busy" ? result.error.retryAfter : undefined };
    },
  });
}

function answerDuplicate<Args extends unknown[]>(context: IdempotentContext<Args>, settled: Settled): Response {
  switch (settled.status) {
    case "done":
      return context.answer(decodeResponse(settled.response, context.request, context.earlierHeaders()));
    case "different":
      return problem(context, 422, "This idempotency key was used for a different request.");
    case "streaming":
      return stillRunning(context);
    case "unkept":
      return problem(context, 410, "The request has been carried out, but its response could not be kept.");
  }
}
