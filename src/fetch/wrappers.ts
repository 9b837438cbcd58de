import { sparingBody } from "../http/bodies.ts";
import { findWaitUntil, type Guard, type RequestState, setState, stateOf, tolerate } from "../http/context.ts";
import type { SerializeOptionsFor } from "../http/options.ts";
import { serializeGuard } from "../http/serialize.ts";
import { type Idempotency, idempotencyIn, type IdempotentContext } from "../idempotency/context.ts";
import { idempotentGuard } from "../idempotency/idempotent.ts";
import type { IdempotentOptionsFor } from "../idempotency/options.ts";
import type { Lease } from "../lock/lease.ts";
import { callable, expect } from "../support/check.ts";

/** A handler's arguments. The first is the request, or an object that has it. */
export type HandlerArgs = [Request, ...unknown[]] | [{ request: Request }, ...unknown[]];

/** A function from a request, and whatever else its platform passes, to a response or another `Result`. */
export type FetchHandler<Args extends HandlerArgs, Result = Response> = (...args: Args) => Result | Promise<Result>;

/** A handler with a guard around it. It takes the same arguments, and gives its result or the guard's own response. */
export type Guarded<Args extends HandlerArgs, Result = Response> = (...args: Args) => Promise<Result | Response>;

/** What an option's function is called with. If the handler declares no parameter, it gets a Request first. */
type OptionArgs<Args extends HandlerArgs> = HandlerArgs extends Args ? Extract<Args, [Request, ...unknown[]]> : Args;

function wrap<Args extends HandlerArgs, Result>(
  guard: Guard<IdempotentContext<Args>>,
  handler: FetchHandler<Args, Result>,
): Guarded<Args, Result> {
  callable("handler", handler);
  const guarded = async function (this: unknown, ...args: Args) {
    let hasStarted = false;
    const context = contextOf(guard, args, () => {
      hasStarted = true;
      return handler.apply(this, args);
    });
    const ending = guard(context);
    const result = await ending.catch((thrown) => thrown);
    if (!hasStarted) context.state.onRefusal?.(result ?? null);
    return await ending as Result | Response;
  };
  // `Deno.serve` passes a handler only as many arguments as it declares.
  return Object.defineProperty(guarded, "length", { value: Math.max(handler.length, 2) });
}

/**
 * Makes a handler whose requests with one key run one at a time, in order of arrival, across all instances. It answers
 * 429 when the key stays busy and 503 when the store is down, without running `handler`.
 *
 * @example
 * ```ts
 * import { Redis } from "@upstash/redis";
 * import { Locker } from "edge-lock";
 * import { leaseOf, serialize } from "edge-lock/fetch";
 *
 * const locker = new Locker({ redis: Redis.fromEnv() });
 * const POST = serialize({ locker, key: (request) => new URL(request.url).pathname }, (request) => {
 *   return Response.json({ fence: leaseOf(request).fence });
 * });
 * ```
 *
 * @throws {TypeError | RangeError} For a bad option.
 */
export function serialize<Args extends HandlerArgs = [request: Request], Result = Response>(
  options: NoInfer<SerializeOptionsFor<OptionArgs<Args>>>,
  handler: FetchHandler<Args, Result>,
): Guarded<Args, Result> {
  return wrap(serializeGuard(options as SerializeOptionsFor<Args>), handler);
}

/**
 * Makes a handler that runs once for each idempotency key. Duplicates get the first response.
 *
 * @example
 * ```ts
 * import { Redis } from "@upstash/redis";
 * import { Locker } from "edge-lock";
 * import { idempotencyOf, idempotent } from "edge-lock/fetch";
 *
 * const locker = new Locker({ redis: Redis.fromEnv() });
 * const POST = idempotent({ locker, scope: "billing" }, (request) => {
 *   return Response.json({ attempt: idempotencyOf(request)?.attempt });
 * });
 * ```
 *
 * @throws {TypeError | RangeError} For a bad option, or a Locker over several databases.
 */
export function idempotent<Args extends HandlerArgs = [request: Request], Result = Response>(
  options: NoInfer<IdempotentOptionsFor<OptionArgs<Args>>>,
  handler: FetchHandler<Args, Result>,
): Guarded<Args, Result> {
  return wrap(idempotentGuard(options as IdempotentOptionsFor<Args>), handler);
}

/**
 * The lease of the innermost `serialize` around this request. Where `key` may give null, or `onStoreError` may give
 * `"run"`, there may be none: ask for `leaseOf<Lease | undefined>(request)`.
 *
 * @throws {TypeError} If this is not the request that a wrapper passed to its handler.
 */
export function leaseOf<Found extends Lease | undefined = Lease>(request: HandlerArgs[0]): Found {
  const state = stateOf(requestIn(request));
  if (!state) throw new TypeError("leaseOf needs the request that serialize passed to the handler, not a copy");
  return state.held.at(-1)?.given as Lease | undefined as Found;
}

/** What `idempotent` knows of this request. Undefined if the handler runs unguarded, as it does without a key. */
export function idempotencyOf(request: HandlerArgs[0]): Idempotency | undefined {
  return idempotencyIn(stateOf(requestIn(request)));
}

/** Where in their first argument frameworks keep the object that has `waitUntil`. */
const PLATFORM_PATHS = [
  [], // Cloudflare Pages, and a service worker's event
  ["platform", "ctx"], // SvelteKit
  ["platform", "context"],
  ["locals", "cfContext"], // Astro
  ["locals", "runtime", "ctx"],
  ["locals", "netlify", "context"],
  ["context", "cloudflare", "ctx"], // React Router
  ["context"],
];

/** Where SvelteKit, Astro and React Router keep the route's pattern. */
const PATTERN_PATHS = [["route", "id"], ["routePattern"], ["pattern"], ["unstable_pattern"]];

function requestIn(first: HandlerArgs[0]): Request {
  const request = [first, Object(first).request].find((value) => typeof value?.headers?.get === "function");
  expect(request, "the first argument", "a Request, or an object with one as `request`");
  return request;
}

/** One call of a wrapped handler, as its guard sees it. */
function contextOf<Args extends HandlerArgs>(
  guard: object,
  args: Args,
  handle: () => unknown,
): IdempotentContext<Args> {
  const [first, ...rest] = args;
  const request = requestIn(first);
  const valueAt = (path: string[]) => tolerate(() => path.reduce((value, name) => value?.[name], Object(first)));
  const lookUp = (paths: string[][]) => first === request ? [] : paths.map(valueAt);
  const before = stateOf(request);
  // A Request object that comes to one guard twice has been sent twice.
  const outer: RequestState = before && !before.wrappers?.includes(guard) ? before : { held: [] };

  async function run(state: RequestState) {
    setState(request, { ...state, wrappers: [...state.wrappers ?? [], guard] });
    try {
      return { result: await handle() };
    } finally {
      // An outer handler gets its own lease back. The outermost stays, since its body may outlast the call.
      if (outer.held.length) setState(request, outer);
    }
  }

  return {
    args,
    request,
    // A Worker passes its bindings before its context, and a service binding seems to have every method.
    waitUntil: findWaitUntil([...lookUp(PLATFORM_PATHS), ...rest.reverse()]),
    state: outer,
    routePattern: () => lookUp(PATTERN_PATHS).find((value) => typeof value === "string"),
    earlierHeaders: () => new Headers(),
    sparingBody: (read, maxBytes) => sparingBody(request, read, maxBytes),
    answer: (response) => response,
    run,
  };
}
