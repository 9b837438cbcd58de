// Hono's `methodOverride` sends a copy of the request through the app, with a new context and the same `c.env`. That
// object may serve other requests too. So a request that may be overridden gets a stand-in for it, which is its alone.
import type { RequestState } from "../http/context.ts";
import type { Context } from "../support/hono_types.ts";

const METHOD = /^(GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS|QUERY)$/i;
const FORM = /^(multipart\/form-data|application\/x-www-form-urlencoded)/i;

const offers = new WeakMap<object, { original: Context; state: RequestState }>();

/** Lets a copy of this request find `state`, until the function that this gives is called. */
export function offerToCopy(c: Context, state: RequestState): (() => void) | undefined {
  const { env, req: { raw } } = c;
  if (raw.method === "GET" || raw.method === "HEAD") return undefined;
  if (!isUnreadForm(raw) && !fieldsInHead(raw).some(([, value]) => METHOD.test(value))) return undefined;
  const standIn = standInFor(env ?? {});
  offers.set(c.env = standIn, { original: c, state });
  return () => {
    offers.delete(standIn);
    if (c.env === standIn) c.env = env;
  };
}

/**
 * The state of the request that this one is a copy of. A copy has the same path, and the method that the original
 * asked for. Only one gets the state, so that two never share a lease.
 */
export async function takeFromOriginal({ env, req }: Context): Promise<RequestState | undefined> {
  const offer = offers.get(env);
  if (!offer || offer.original.req.path !== req.path) return undefined;
  const raw: Request = offer.original.req.raw;
  const method = req.method.toUpperCase();
  // Nobody needs to ask for the method in use, so a field such as `type=post` means something else.
  const isNamed = ([name, value]: [string, unknown]) =>
    String(value).toUpperCase() === method && (method !== raw.method || /method/i.test(name));
  const readForm = () => raw.clone().formData().then((form) => [...form], () => []);
  const isCopy = fieldsInHead(raw).some(isNamed) || isUnreadForm(raw) && (await readForm()).some(isNamed);
  return isCopy && offers.delete(env) ? offer.state : undefined;
}

function fieldsInHead({ headers, url }: Request): [name: string, value: string][] {
  return [...headers, ...new URL(url).searchParams];
}

/** `methodOverride` reads a copy of a form, which it cannot make of one that has been read. */
function isUnreadForm({ headers, bodyUsed }: Request): boolean {
  return FORM.test(headers.get("content-type") ?? "") && !bodyUsed;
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
