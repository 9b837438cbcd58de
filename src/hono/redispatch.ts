// Hono's `methodOverride` sends a new request through the app, with a new context. All that the two share is the
// execution context, which may serve other requests too. So for that case it is replaced with one that is this
// request's alone.
import type { Context } from "../support/hono_types.ts";
import { type Passage, setPassage } from "../http/passage.ts";
import { handlersOf } from "./frames.ts";

const standIns = new WeakSet<object>();

/** What `c.executionCtx` gives, or undefined where it throws. */
export function executionContextOf(c: Context): object | undefined {
  try {
    return c.executionCtx;
  } catch {
    return undefined;
  }
}

/** The platform's own execution context, and not one that stands in for none. */
export function platformContextOf(c: Context): object | undefined {
  const context = executionContextOf(c);
  return context && !standIns.has(context) ? context : undefined;
}

/** Lets a request that is dispatched again find what this one holds. */
export function shareWithRedispatch(c: Context, passage: Passage): void {
  const later = handlersOf(c).slice(c.req.routeIndex + 1);
  if (!later.some(({ name }) => name.startsWith("methodOverride"))) return;
  const real = platformContextOf(c);
  const context = real
    ? new Proxy(real, { get: (_, name) => bound(real, Reflect.get(real, name)) })
    : { waitUntil() {}, passThroughOnException() {} };
  if (!real) standIns.add(context);
  setPassage(context, passage);
  Object.defineProperty(c, "executionCtx", { configurable: true, value: context });
}

function bound(owner: object, member: unknown): unknown {
  return typeof member === "function" ? member.bind(owner) : member;
}
