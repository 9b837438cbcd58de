import { checkOptions } from "../support/check.ts";
import { LockBusyError } from "../support/errors.ts";
import { type Engine, engineOf } from "../lock/engine.ts";
import { type LockOptions, type Settings, toKeys } from "../lock/options.ts";
import { now } from "../support/time.ts";
import { Departure } from "./departure.ts";
import { type Exchange, type Guard, valueFor } from "./exchange.ts";
import { afterStoreError, commonTerms, keepUntilDone, runUnguarded } from "./guarding.ts";
import { SERIALIZE_RULES, type SerializeOptionsFor } from "./options.ts";
import { canBeCopied, clientLeft, problem } from "./responses.ts";
import { runSection } from "./section.ts";
import { sameLease, stackOn, stillHeld } from "./stacking.ts";

/** Runs the requests of one key one at a time. */
export function serializeGuard<Args extends unknown[]>(given: SerializeOptionsFor<Args>): Guard<Args> {
  const options = checkOptions(given, SERIALIZE_RULES, ["locker", "key"]);
  const { locker, key, count, owner, meta, serverTiming, onBusy, ...rest } = options;
  const { tags: _tags, hold, drain, onStoreError: _onStoreError, onLost, ...terms } = rest;
  const hasOwnEnding = hold !== undefined || drain !== undefined || onLost !== undefined;
  if (typeof locker !== "function") engineOf(locker).settings({ ...terms, reentry: undefined });

  function settingsFor(exchange: Exchange<Args>, engine: Engine): Settings {
    const asker = valueFor(exchange, owner) ?? engine.defaults.owner;
    return engine.settings({
      ...terms,
      ...commonTerms(exchange, options, engine),
      owner: asker,
      reentry: asker ? terms.reentry : undefined,
      meta: valueFor(exchange, meta),
    } as LockOptions);
  }

  function refuse(exchange: Exchange<Args>, error: unknown): Response | Promise<Response> {
    if (!(error instanceof LockBusyError)) return afterStoreError(exchange, options, error);
    if (onBusy) return onBusy(...exchange.args, error);
    return problem(exchange, 429, "Another request is using this resource.", error.retryAfter);
  }

  return async function guard(exchange) {
    const found = await exchange.sparingBody(() => valueFor(exchange, key));
    if (found === null) return runUnguarded(exchange);
    const keys = withinLimits(found);
    if (!keys) return problem(exchange, 400, "The request does not name a resource that can be locked.");

    const engine = engineOf(valueFor(exchange, locker));
    const settings = settingsFor(exchange, engine);
    const outer = stillHeld(exchange.held, engine);
    const same = !hasOwnEnding && sameLease(outer, keys, count ?? keys.length, settings);
    if (same) return (await exchange.run({ held: { guard, engine, settings, lease: same } })).response;

    const stacked = stackOn(outer, keys, count ?? keys.length, settings);
    const { isKept, done } = keepUntilDone(settings);
    const departure = new Departure(exchange);
    const started = now();
    let lease;
    try {
      lease = await engine.acquire(stacked.keys, stacked.settings, { count, onQueued: () => departure.watch() })
        .finally(() => departure.stop());
    } catch (error) {
      done();
      return departure.hasHappened ? clientLeft() : refuse(exchange, error);
    }
    if (departure.hasHappened) return lease.end().then(done, done).then(clientLeft);
    const waited = now() - started;
    stacked.link(lease);

    // At `wait: 0`, a client whose next request outran the release would be refused.
    const awaitsRelease = !isKept || settings.wait === 0;
    const response = await runSection(exchange, options, { guard, engine, settings, lease }, { awaitsRelease, done });
    if (!serverTiming || !canBeCopied(exchange.request, response)) return response;
    // A proxied response's headers are immutable.
    const timed = new Response(response.body, response);
    timed.headers.append("Server-Timing", `lock;dur=${waited.toFixed(1)}`);
    return exchange.answer(timed);
  };
}

/** A key past the limits is the client's doing. One that is not text is a bug in the app, and is thrown. */
function withinLimits(key: unknown): string[] | undefined {
  try {
    return toKeys(key);
  } catch (error) {
    if (!(error instanceof RangeError)) throw error;
  }
}
