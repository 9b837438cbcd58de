/**
 * `serialize` and `idempotent` for any `(request, ...rest) => Response`: a Next.js route, a Worker's `fetch`,
 * `Deno.serve` or `Bun.serve`. They also wrap the handlers of Astro, Cloudflare Pages, React Router and SvelteKit,
 * which take `{ request }`. Hono is not needed.
 *
 * @module
 */
export { idempotencyOf, idempotent, leaseOf, serialize } from "./wrappers.ts";
export type { FetchHandler, Guarded, HandlerArgs } from "./wrappers.ts";
export type { GuardOptions, SerializeOptionsFor } from "../http/options.ts";
export type { Idempotency } from "../idempotency/context.ts";
export type { IdempotentOptionsFor } from "../idempotency/options.ts";
