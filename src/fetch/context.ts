import { sparingBody } from "../http/bodies.ts";
import { type RequestState, setState, stateOf } from "../http/request_state.ts";
import { findWaitUntil } from "../http/wait_until.ts";
import type { IdempotentContext } from "../idempotency/context.ts";
import { expect } from "../support/check.ts";

/** A handler's arguments. The first is the request, or an object that has it. */
export type HandlerArgs = [Request, ...unknown[]] | [{ request: Request }, ...unknown[]];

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

export function requestIn(first: HandlerArgs[0]): Request {
  const request = [first, Object(first).request].find((value) => typeof value?.headers?.get === "function");
  expect(request, "the first argument", "a Request, or an object with one as `request`");
  return request;
}

/** One call of a wrapped handler, as its guard sees it. */
export function contextOf<Args extends HandlerArgs>(
  guard: object,
  args: Args,
  handle: () => unknown,
): IdempotentContext<Args> {
  const [first, ...rest] = args;
  const request = requestIn(first);
  const lookUp = (paths: string[][]) => first === request ? [] : paths.map((path) => valueAt(first, path));
  const before = stateOf(request);
  // A Request object that comes to one guard twice has been sent twice.
  const outer: RequestState = before && !before.held.some((held) => held.guard === guard) ? before : { held: [] };

  async function run(state: RequestState) {
    setState(request, state);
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
    keptBody: () => Promise.resolve(undefined),
    answer: (response) => response,
    run,
    // Nothing stands between a wrapper and its handler.
    runWatched: run,
  };
}

/** Undefined also where a getter throws, as a framework's does for a field that it has removed. */
function valueAt(root: object, path: string[]): unknown {
  try {
    return path.reduce((value, name) => value?.[name], Object(root));
  } catch {
    return undefined;
  }
}
