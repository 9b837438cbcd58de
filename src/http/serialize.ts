// `serialize` up to the start of the handler: the key, the leases that the request holds already, and the wait.
import { type Engine, engineOf, shareKeys } from "../lock/engine.ts";
import { LockBusyError, LockInterruptedError } from "../lock/errors.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import { type LockOptions, type Settings, toKeys } from "../lock/options.ts";
import { onAbort } from "../support/abort.ts";
import { checkOptions } from "../support/check.ts";
import { deferred } from "../support/inbox.ts";
import { ignore, now } from "../support/time.ts";
import { type Guard, type Held, type RequestContext, valueFor } from "./context.ts";
import { Departure } from "./departure.ts";
import { afterStoreError, commonTerms, keepUntilDone, labelOf, runUnguarded } from "./guarding.ts";
import { HandlerLease } from "./handler_lease.ts";
import { SERIALIZE_RULES, type SerializeOptionsFor } from "./options.ts";
import { canBeCopied, clientLeft, interrupted, isResponse, isTaken, problem, remake } from "./responses.ts";
import { runHolding, runSection } from "./section.ts";

/** Two guards that agree on these can use one lease. */
const TERMS = ["mode", "limit", "permits", "owner", "ttl", "renew", "maxHold", "cooldown"] as const;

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

  return async (context) => {
    const found = typeof key === "function" ? await context.sparingBody(() => key(...context.args)) : key;
    if (found === null) return runUnguarded(context);
    const keys = withinLimits(found);
    if (!keys) return problem(context, 400, "The request does not name a resource that can be locked.");

    const engine = engineOf(valueFor(context, locker));
    const settings = settingsFor(context, engine);
    const outer = context.state.held.filter((held) => held.lease.remaining && shareKeys(held.engine, engine));
    const same = !hasOwnEnding && sameLease(outer, keys, count ?? keys.length, settings);
    if (same && readsAlike(engine, same.engine)) {
      // The outer guard may end first, if what stands between the two does not wait for this one.
      const { promise, resolve } = deferred<void>();
      same.lease.holdUntil(promise);
      return (await runHolding(context, { ...same, engine, settings }).finally(resolve)).result;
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
    const held = { engine, settings, lease, given: new HandlerLease(lease) };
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

/** An outer lease that is all that the inner guard asks for, and so saves its requests. */
function sameLease(outer: Held[], keys: string[], count: number, settings: Settings): Held | undefined {
  return outer.find(({ lease, settings: terms }) =>
    lease.keys.length === count && lease.keys.every((key) => keys.includes(key)) &&
    TERMS.every((name) => terms[name] === settings[name]) &&
    (!settings.interruptible || terms.interruptible && terms.grace === settings.grace)
  );
}

/** A client with a sync token of its own has to ask the store itself, or it may not see what earlier holders wrote. */
function readsAlike({ store: inner }: Engine, { store: outer }: Engine): boolean {
  return !inner.reader || inner.reader === outer.reader;
}

/** The inner guard gets a lease of its own on all of its keys, which the store lets in beside the outer leases. */
function stackOn(outer: Held[], keys: string[], count: number, settings: Settings) {
  const beneath = outer.map(({ lease }) => lease).filter((lease) => lease.keys.some((key) => keys.includes(key)));
  const isHeld = (key: string) => beneath.some((lease) => lease.keys.includes(key));
  // To supersede the key's holder would be to interrupt this very request.
  const within = beneath.length ? { within: beneath.map((lease) => lease.lendToken()), supersede: false } : {};
  // Only the store can let it pass a caller that waits for the outer keys.
  const nesting = outer.length ? { nested: true, localTurns: 1 } : {};
  return {
    // From a pool, what the request has already comes first.
    keys: count < keys.length ? [...keys.filter(isHeld), ...keys.filter((key) => !isHeld(key))] : keys,
    settings: { ...settings, ...within, ...nesting },
    /** The request has lost a key if an outer lease on it is lost, whatever the inner one's terms are. */
    link(inner: HeldLease): void {
      for (const lease of beneath.filter(({ keys }) => keys.some((key) => inner.keys.includes(key)))) {
        const follow = () => {
          inner.forfeit("an outer lease on one of its keys was lost");
          // When a grace runs out, the key goes to the next caller at once.
          if (lease.interruption) inner.release().catch(ignore);
        };
        onAbort(lease.lossSignal, () => queueMicrotask(follow));
      }
    },
  };
}
