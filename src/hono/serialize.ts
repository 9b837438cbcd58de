import type { Context, Env, MiddlewareHandler, Next } from "hono";
import { checkOptions } from "../check.ts";
import { LockBusyError, LockStoreError } from "../errors.ts";
import { keepAlive } from "../lock/events.ts";
import type { Lease } from "../lock/lease.ts";
import { engineOf } from "../lock/engine.ts";
import { type Keys, type LockOptions, toKeys } from "../lock/options.ts";
import { ignore, now } from "../time.ts";
import { alreadyHeld, heldIn, noteHeld } from "./held.ts";
import { RULES, type SerializeOptions } from "./options.ts";
import { addTiming, problem } from "./responses.ts";
import { runSection, runWith } from "./section.ts";
import { findWaitUntil } from "./wait_until.ts";

/**
 * Hono middleware that runs the requests of one key one at a time, in order of arrival, with the lease in
 * `c.var.lease`. It answers 429 when the key stays busy and 503 when the store is down, without running the handler.
 *
 * @example
 * ```ts
 * import { Redis } from "@upstash/redis";
 * import { Hono } from "hono";
 * import { Locker, serialize } from "edge-lock";
 *
 * const locker = new Locker({ redis: Redis.fromEnv() });
 * new Hono().post(
 *   "/accounts/:id/withdraw",
 *   serialize({ locker, key: (c) => `account:${c.req.param("id")}` }),
 *   (c) => c.json({ fence: c.var.lease.fence }),
 * );
 * ```
 *
 * @throws {TypeError | RangeError} For a bad option, when the route is defined.
 */
// deno-lint-ignore no-explicit-any -- Hono's own default: it leaves `c.env` open for apps that do not name their Env.
export function serialize<E extends Env = any>(
  options: SerializeOptions<E> & {
    key: Keys | ((c: Context<E>) => Keys | Promise<Keys>);
    onStoreError?: (c: Context<E>, error: LockStoreError) => Response | Promise<Response>;
  },
): MiddlewareHandler<{ Variables: { lease: Lease } }>;
/** Where `key` may give null, or `onStoreError` may give `"run"`, the handler may have no lease. */
// deno-lint-ignore no-explicit-any
export function serialize<E extends Env = any>(
  options: SerializeOptions<E>,
): MiddlewareHandler<{ Variables: { lease: Lease | undefined } }>;
export function serialize(options: SerializeOptions): MiddlewareHandler {
  const { locker, key, count, owner, meta, tags, hold, drain, serverTiming, onBusy, onStoreError, onLost, ...terms } =
    checkOptions(options, RULES, ["locker", "key"]);
  if (typeof locker !== "function") engineOf(locker).settings({ ...terms, reentry: undefined });

  const refuse = async (c: Context, next: Next, error: unknown): Promise<Response | void> => {
    if (error instanceof LockBusyError) {
      return onBusy ? onBusy(c, error) : problem(c, 429, "Another request is using this resource.", error.retryAfter);
    }
    if (!(error instanceof LockStoreError)) throw error;
    const answer = onStoreError
      ? await onStoreError(c, error)
      : problem(c, 503, "The lock store is unavailable.", 1000);
    return answer === "run" ? next() : answer;
  };

  return async (c, next) => {
    const found = await forRequest(c, key);
    if (found === null) return next();
    const keys = withinLimits(found);
    if (!keys) return problem(c, 400, "The request does not name a resource that can be locked.");

    const engine = engineOf(forRequest(c, locker));
    const asker = forRequest(c, owner) ?? engine.defaults.owner;
    const settings = engine.settings({
      ...terms,
      owner: asker,
      reentry: asker ? terms.reentry : undefined,
      meta: forRequest(c, meta),
      tags: forRequest(c, tags),
      maxHold: terms.maxHold ?? engine.defaults.maxHold ?? 600_000,
      waitUntil: terms.waitUntil ?? findWaitUntil(c) ?? engine.defaults.waitUntil,
    } as LockOptions);

    const outer = heldIn(c, engine);
    const held = alreadyHeld(outer, keys, settings);
    const missing = (count ?? keys.length) - held.size;
    if (missing <= 0) return runWith(c, next, [...held.values()][0]);
    settings.nested = outer.length > 0;

    // The platform is given the whole section up front, so that a hang-up cannot cancel any part of it.
    let done = ignore;
    const kept = keepAlive(settings.waitUntil, new Promise<void>((resolve) => done = resolve));
    const started = now();
    // Deno warns when a request's signal is read, so only a request that queues reads it.
    let hangUp: AbortSignal | undefined;
    let lease;
    try {
      lease = await engine.acquire(
        keys.filter((k) => !held.has(k)),
        settings,
        { count: missing, onQueued: () => hangUp = c.req.raw.signal },
      );
    } catch (error) {
      done();
      return hangUp?.aborted && error === hangUp.reason ? new Response(null, { status: 499 }) : refuse(c, next, error);
    }
    const waited = now() - started;
    noteHeld(c, { engine, settings, lease });

    // At `wait: 0`, a client whose next request outran the release would be refused.
    await runSection(c, next, lease, { hold, drain, onLost, done, awaitRelease: !kept || settings.wait === 0 });
    if (serverTiming) addTiming(c, waited);
  };
}

function forRequest<T>(c: Context, option: T | ((c: Context) => T)): T {
  return typeof option === "function" ? (option as (c: Context) => T)(c) : option;
}

/** A key past the limits is the client's doing. One that is not text is a bug in the app, and is thrown. */
function withinLimits(key: unknown): string[] | undefined {
  try {
    return toKeys(key);
  } catch (error) {
    if (!(error instanceof RangeError)) throw error;
  }
}
