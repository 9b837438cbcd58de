// `serialize` and `idempotent` as Hono's types see them.
import type { SerializeOptionsFor } from "../http/options.ts";
import { serializeGuard } from "../http/serialize.ts";
import type { Idempotency } from "../idempotency/context.ts";
import { idempotentGuard } from "../idempotency/idempotent.ts";
import type { IdempotentOptionsFor } from "../idempotency/options.ts";
import type { LockBusyError, LockLostError } from "../lock/errors.ts";
import type { Lease } from "../lock/lease.ts";
import type { Keys } from "../lock/options.ts";
import type { LockStoreError } from "../support/errors.ts";
import type { Context, Env, Input, Next } from "../support/hono_types.ts";
import { toMiddleware } from "./middleware.ts";

// deno-lint-ignore no-explicit-any -- Hono's own default, which leaves open whatever the app does not name.
export type Open = any;

/** Hono does not tell middleware what an earlier validator gives, so `c.req.valid` is open unless the app names it. */
export type OpenInput = { out: Record<"json" | "form" | "query" | "param" | "header" | "cookie", Open> };

/** Options for {@linkcode serialize}: every lock option, and these. `maxHold` defaults to 10 minutes. */
export interface SerializeOptions<E extends Env = Env, P extends string = Open, I extends Input = OpenInput>
  extends SerializeOptionsFor<[c: Context<E, P, I>]> {}

/** Options for {@linkcode idempotent}. */
export interface IdempotentOptions<E extends Env = Env, P extends string = Open, I extends Input = OpenInput>
  extends IdempotentOptionsFor<[c: Context<E, P, I>]> {}

/** The status of a response from `c.json` or the like. A plain Response adds none. */
type StatusOf<Given> = Given extends { _status: infer Status extends number } ? Status : never;

/** An option that answers in the guard's place. `Given` is inferred from it. */
export type Hook<C, Failure, Given> = (c: C, error: Failure) => Given;

/** What a hook may give. */
export type Reply<Other = never> = Response | Other | Promise<Response | Other>;

/**
 * Middleware that sets `Variables`, and may answer with a `Status`. An `hc` client can test for that status. Its body
 * is left untyped, so that `json()` keeps the type that the handler gives it.
 */
export type GuardMiddleware<Variables extends Record<string, unknown>, Status extends number> = (
  c: Context<{ Variables: Variables }, string>,
  next: Next,
) => Promise<void | Response & { _data: never; _status: Status; _format: "json" }>;

/**
 * Middleware whose hooks may also answer with `Given`. Hono reads the last signature, so a client sees every status.
 * The first lets an app annotate it with the guard's own statuses alone.
 */
export type HookedMiddleware<Variables extends Record<string, unknown>, Status extends number, Given> =
  & GuardMiddleware<Variables, Status>
  & GuardMiddleware<Variables, Status | StatusOf<Awaited<Given>>>;

type Hooks<C, Busy, Down, Lost> = {
  onBusy?: Hook<C, LockBusyError, Busy>;
  onStoreError?: Hook<C, LockStoreError, Down>;
  onLost?: Hook<C, LockLostError, Lost>;
};
type AlwaysKeyed<C> = { key: Keys | ((c: C) => Keys | undefined | Promise<Keys | undefined>) };
type Interruptible = { interruptible: boolean } | { supersede: boolean };

/**
 * Hono middleware that runs the requests of one key one at a time, in order of arrival, with the lease in
 * `c.var.lease`. It answers 429 when the key stays busy and 503 when the store is down, without running the handler.
 *
 * `serialize<App>(…)` types `c.env` and `c.var` in the options, but stops TypeScript from inferring a hook's status.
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
export function serialize<
  E extends Env = Open,
  P extends string = Open,
  I extends Input = OpenInput,
  Busy extends Reply = Reply,
  Down extends Reply = Reply,
  Lost extends Reply = Reply,
>(
  options:
    & SerializeOptions<E, P, I>
    & Hooks<Context<E, P, I>, Busy, Down, Lost>
    & AlwaysKeyed<Context<E, P, I>>
    & Interruptible,
): HookedMiddleware<{ lease: Lease }, 400 | 409 | 429 | 503, Busy | Down | Lost>;
/** A request that cannot be interrupted never gets 409. */
export function serialize<
  E extends Env = Open,
  P extends string = Open,
  I extends Input = OpenInput,
  Busy extends Reply = Reply,
  Down extends Reply = Reply,
  Lost extends Reply = Reply,
>(
  options: SerializeOptions<E, P, I> & Hooks<Context<E, P, I>, Busy, Down, Lost> & AlwaysKeyed<Context<E, P, I>>,
): HookedMiddleware<{ lease: Lease }, 400 | 429 | 503, Busy | Down | Lost>;
/** Where `key` may give null, or `onStoreError` may give `"run"`, the handler may have no lease. */
export function serialize<
  E extends Env = Open,
  P extends string = Open,
  I extends Input = OpenInput,
  Busy extends Reply = Reply,
  Down extends Reply<"run"> = Reply<"run">,
  Lost extends Reply = Reply,
>(
  options: SerializeOptions<E, P, I> & Hooks<Context<E, P, I>, Busy, Down, Lost> & Interruptible,
): HookedMiddleware<{ lease: Lease | undefined }, 400 | 409 | 429 | 503, Busy | Down | Lost>;
/** The handler may have no lease, and the request never gets 409. */
export function serialize<
  E extends Env = Open,
  P extends string = Open,
  I extends Input = OpenInput,
  Busy extends Reply = Reply,
  Down extends Reply<"run"> = Reply<"run">,
  Lost extends Reply = Reply,
>(
  options: SerializeOptions<E, P, I> & Hooks<Context<E, P, I>, Busy, Down, Lost>,
): HookedMiddleware<{ lease: Lease | undefined }, 400 | 429 | 503, Busy | Down | Lost>;
export function serialize(options: SerializeOptions): unknown {
  return toMiddleware(serializeGuard(options));
}

/**
 * Hono middleware that runs the handler once for each idempotency key, under a renewed lease, and gives its response
 * to the duplicates. The handler finds `{ key, attempt, lease }` in `c.var.idempotency`.
 *
 * @example
 * ```ts
 * import { Redis } from "@upstash/redis";
 * import { Hono } from "hono";
 * import { idempotent, Locker } from "edge-lock";
 *
 * const locker = new Locker({ redis: Redis.fromEnv() });
 * new Hono().post(
 *   "/orders",
 *   idempotent({ locker, scope: (c) => c.var.user.id, required: true }),
 *   (c) => c.json({ attempt: c.var.idempotency.attempt }, 201),
 * );
 * ```
 *
 * @throws {TypeError | RangeError} For a bad option, or a Locker over several databases, when the route is defined.
 */
export function idempotent<
  E extends Env = Open,
  P extends string = Open,
  I extends Input = OpenInput,
  Down extends Reply = Reply,
  Lost extends Reply = Reply,
>(
  options: IdempotentOptions<E, P, I> & {
    required: true;
    onStoreError?: Hook<Context<E, P, I>, LockStoreError, Down>;
    onLost?: Hook<Context<E, P, I>, LockLostError, Lost>;
  },
): HookedMiddleware<{ idempotency: Idempotency }, 400 | 409 | 410 | 413 | 422 | 503, Down | Lost>;
/** Where a key is not `required`, or `onStoreError` may give `"run"`, the handler may run unguarded. */
export function idempotent<
  E extends Env = Open,
  P extends string = Open,
  I extends Input = OpenInput,
  Down extends Reply<"run"> = Reply<"run">,
  Lost extends Reply = Reply,
>(
  options: IdempotentOptions<E, P, I> & {
    onStoreError?: Hook<Context<E, P, I>, LockStoreError, Down>;
    onLost?: Hook<Context<E, P, I>, LockLostError, Lost>;
  },
): HookedMiddleware<{ idempotency: Idempotency | undefined }, 400 | 409 | 410 | 413 | 422 | 503, Down | Lost>;
export function idempotent(options: IdempotentOptions): unknown {
  return toMiddleware(idempotentGuard(options));
}
