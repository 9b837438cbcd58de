// Hono's `methodOverride` sends a copy of the request through the app, with a new context and the same `c.env`. That
// object may serve other requests too. So a request that may be overridden gets a stand-in for it, which is its alone.
import type { RequestState } from "../http/request_state.ts";
import type { Context } from "../support/hono_types.ts";
import { ignore } from "../support/time.ts";
import { isInMiddleware } from "./place.ts";

const METHOD = /^(GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS|QUERY)$/i;
const FORM = /^(multipart\/form-data|application\/x-www-form-urlencoded)/i;

const offers = new WeakMap<object, { original: Context; state: RequestState }>();

/** Lets a copy of this request find `state`, until the function that this gives is called. */
export function offerToCopy(c: Context, state: RequestState): () => void {
  if (!mayBeOverridden(c.req.raw)) return ignore;
  const { env } = c;
  const standIn = standInFor(env ?? {});
  offers.set(c.env = standIn, { original: c, state });
  return () => {
    offers.delete(standIn);
    if (c.env === standIn) c.env = env;
  };
}

/** The state of the request that this one is a copy of. Only one copy gets it, so that two never share a lease. */
export function takeFromOriginal(c: Context): RequestState | undefined {
  const offer = offers.get(c.env);
  // What a handler sends is a new request.
  if (!offer || offer.original.req.path !== c.req.path || !isInMiddleware(offer.original)) return undefined;
  offers.delete(c.env);
  return offer.state;
}

/** The new method comes in a form, a header or the query. */
function mayBeOverridden({ method, headers, url }: Request): boolean {
  if (method === "GET" || method === "HEAD") return false;
  const values = [...headers.values(), ...new URL(url).searchParams.values()];
  return FORM.test(headers.get("content-type") ?? "") || values.some((value) => METHOD.test(value));
}

/** On Bun, `env` is the server, whose methods need the real one as `this`. */
function standInFor(env: object): object {
  return new Proxy(env, {
    get(_, name) {
      const member = Reflect.get(env, name);
      return typeof member === "function" && !Object.hasOwn(env, name) ? member.bind(env) : member;
    },
  });
}
