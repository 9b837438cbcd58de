import { checkOptions } from "../support/check.ts";
import { LockBusyError, LockInterruptedError } from "../lock/errors.ts";
import { type Engine, engineOf } from "../lock/engine.ts";
import { type LockOptions, type Settings, toKeys } from "../lock/options.ts";
import { deferred } from "../support/inbox.ts";
import { now } from "../support/time.ts";
import { Departure } from "./departure.ts";
import { type Guard, type RequestContext, valueFor } from "./context.ts";
import { afterStoreError, commonTerms, keepUntilDone, labelOf, runUnguarded } from "./guarding.ts";
import { HandlerLease } from "./handler_lease.ts";
import { interrupted } from "./interruption.ts";
import { SERIALIZE_RULES, type SerializeOptionsFor } from "./options.ts";
import { canBeCopied, clientLeft, isResponse, isTaken, problem, remake } from "./responses.ts";
import { runHolding, runSection } from "./section.ts";
import { sameLease, stackOn, stillHeld } from "./stacking.ts";

/** Runs the requests of one key one at a time. */
export function serializeGuard<Args extends unknown[]>(given: SerializeOptionsFor<Args>): Guard<RequestContext<Args>> {
  const options = checkOptions(given, SERIALIZE_RULES, ["locker", "key"]);
  const { locker, key, count, owner, meta, serverTiming, onBusy, ...rest } = options;
  const { tags: _tags, hold, drain, onStoreError: _onStoreError, onLost, ...terms } = rest;
  const hasOwnEnding = hold !== undefined || drain !== undefined || onLost !== undefined;
  if (typeof locker !== "function") engineOf(locker).settings({ ...terms, reentry: undefined });

  function settingsFor(context: RequestContext<Args>, engine: Engine): Settings {
    const asker = valueFor(context, owner) ?? engine.defaults.owner;
    const settings = engine.settings({
      ...terms,
      ...commonTerms(context, options, engine),
      owner: asker,
      reentry: asker ? terms.reentry : undefined,
      meta: valueFor(context, meta),
    } as LockOptions);
    return { ...settings, label: labelOf(context) };
  }

  function refuse(context: RequestContext<Args>, error: unknown): unknown {
    if (error instanceof LockInterruptedError) return interrupted(context);
    if (!(error instanceof LockBusyError)) return afterStoreError(context, options, error);
    if (onBusy) return onBusy(...context.args, error);
    return problem(context, 429, "Another request is using this resource.", error.retryAfter);
  }

  return async function guard(context) {
    const found = typeof key === "function" ? await context.sparingBody(() => key(...context.args)) : key;
    if (found === null) return runUnguarded(context);
    const keys = withinLimits(found);
    if (!keys) return problem(context, 400, "The request does not name a resource that can be locked.");

    const engine = engineOf(valueFor(context, locker));
    const settings = settingsFor(context, engine);
    const outer = stillHeld(context.state.held, engine);
    const same = !hasOwnEnding && sameLease(outer, keys, count ?? keys.length, settings);
    if (same) {
      // The outer guard may end first, if what stands between the two does not wait for this one.
      const { promise, resolve } = deferred<void>();
      same.lease.holdUntil(promise);
      return (await runHolding(context, { ...same, guard, engine, settings }).finally(resolve)).result;
    }

    const stacked = stackOn(outer, keys, count ?? keys.length, settings);
    const { isKept, done } = keepUntilDone(settings);
    const departure = new Departure(context);
    const started = now();
    let lease;
    try {
      lease = await engine.acquire(stacked.keys, stacked.settings, { count, onQueued: () => departure.watch() })
        .finally(() => departure.stop());
    } catch (error) {
      done();
      return departure.hasHappened ? clientLeft() : refuse(context, error);
    }
    if (departure.hasHappened) return lease.end().then(done, done).then(clientLeft);
    const waited = now() - started;
    stacked.link(lease);

    // At `wait: 0`, a client whose next request outran the release would be refused.
    const awaitsRelease = !isKept || settings.wait === 0;
    const held = { guard, engine, settings, lease, given: new HandlerLease(lease) };
    const result = await runSection(context, options, held, { awaitsRelease, done });
    return serverTiming && isResponse(result) ? withTiming(context, result, `lock;dur=${waited.toFixed(1)}`) : result;
  };
}

function withTiming(context: Pick<RequestContext<[]>, "request" | "answer">, response: Response, timing: string) {
  // An error's response may be a time-out's that has been sent. On Node, even a look at its body then breaks it.
  if (response.status >= 400) {
    try {
      response.headers.append("Server-Timing", timing);
      return response;
    } catch { /* A proxied response's headers are immutable. */ }
  }
  if (!canBeCopied(context.request, response) || isTaken(response)) return response;
  const timed = remake(response);
  timed.headers.append("Server-Timing", timing);
  return context.answer(timed);
}

/** A key past the limits is the client's doing. One that is not text is a bug in the app, and is thrown. */
function withinLimits(key: unknown): string[] | undefined {
  try {
    return toKeys(key);
  } catch (error) {
    if (!(error instanceof RangeError)) throw error;
  }
}
