/**
 * `serialize` and `idempotent` for any `(request, ...rest) => Response`: a Next.js route, a Worker's `fetch`,
 * `Deno.serve` or `Bun.serve`. It needs nothing of Hono.
 *
 * @module
 */
export { type FetchHandler, type Guarded, idempotencyOf, idempotent, leaseOf, serialize } from "./wrappers.ts";
export type { Idempotency } from "../http/exchange.ts";
export type { GuardOptions, IdempotentOptionsFor, SerializeOptionsFor } from "../http/options.ts";
