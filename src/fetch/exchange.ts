import type { Exchange } from "../http/exchange.ts";
import { extend, type Passage, passageOf, setPassage } from "../http/passage.ts";
import { findWaitUntil } from "../http/wait_until.ts";

const READERS = ["arrayBuffer", "blob", "bytes", "formData", "json", "text"] as const;

/** One call of a wrapped handler, as its guard sees it. */
export function exchangeOf<Args extends [Request, ...unknown[]]>(
  guard: object,
  args: Args,
  handle: () => Response | Promise<Response>,
): Exchange<Args> {
  const [request] = args;
  const before = passageOf(request);
  // A Request object that comes to one guard twice has been sent twice.
  const outer: Passage = before && !before.held.some((held) => held.guard === guard) ? before : { held: [] };
  return {
    args,
    request,
    // A Worker passes its bindings before its context, and a service binding seems to have every method.
    waitUntil: findWaitUntil(args.slice(1).reverse()),
    held: outer.held,
    answeredWithoutUs: undefined,
    earlierHeaders: () => new Headers(),
    sparingBody: (read) => sparingBody(request, read),
    keptBody: () => undefined,
    answer: (response) => response,
    async run(given) {
      setPassage(request, extend(outer, given));
      try {
        const response = await handle();
        if (typeof response?.status !== "number") throw new TypeError("the handler must give a Response");
        return { response };
      } finally {
        // An outer handler gets its own lease back. The outermost stays, for a body that is still being written.
        if (outer.held.length) setPassage(request, outer);
      }
    },
  };
}

/** While `read` runs, the request's methods read a copy of its body. It stays the same object, of the same class. */
async function sparingBody<T>(request: Request, read: () => T): Promise<Awaited<T>> {
  const readers = READERS.filter((name) => name in request && !Object.hasOwn(request, name));
  for (const name of readers) {
    Object.defineProperty(request, name, { configurable: true, value: () => request.clone()[name]() });
  }
  try {
    return await read();
  } finally {
    for (const name of readers) Reflect.deleteProperty(request, name);
  }
}
