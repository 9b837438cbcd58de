import type { Context, Env, Input, Next } from "../support/hono_types.ts";
import type { SerializeOptionsFor } from "../http/options.ts";
import type { IdempotentOptionsFor } from "../idempotency/options.ts";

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
