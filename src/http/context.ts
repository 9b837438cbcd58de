// What a guard knows of a request, whichever framework it came through.
import type { Engine } from "../lock/engine.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import type { Settings, WaitUntil } from "../lock/options.ts";
import type { HandlerLease } from "./handler_lease.ts";

/** A lease that `serialize` holds for a request, and its terms. */
export interface Held {
  engine: Engine;
  settings: Settings;
  lease: HeldLease;
  /** The same lease, as the handler gets it. */
  given: HandlerLease;
}

/** What the guards that a request has passed have given it. A guard may add fields, which the others pass on. */
export interface RequestState {
  /** Outermost first. */
  held: readonly Held[];
  /** A guard has a use for the response even if the client hangs up. */
  outlivesClient?: boolean;
  /**
   * An inner guard calls it if it ends without starting its handler. It passes what it gave or threw instead, unless it
   * is on the very route of the guard that listens.
   */
  onRefusal?(instead?: unknown): void;
  /** The fetch wrappers that it has passed. */
  wrappers?: readonly object[];
}

const states = new WeakMap<object, RequestState>();

/** `carrier` is whatever stands for the request in its framework. */
export function stateOf(carrier: object): RequestState | undefined {
  return states.get(carrier);
}

export function setState(carrier: object, state: RequestState): void {
  states.set(carrier, state);
}

/** How the rest of the route ended. */
export interface Handled {
  /** What the handler gave. Outside Hono, it need not be a Response. */
  result: unknown;
  /** The error, if the result is the framework's answer to one. */
  error?: Error;
  /** The result may come from middleware that gave up on a handler which is still running. */
  mayStillRun?: boolean;
}

/** One request on its way through a guard: all that the guard knows of the framework around it. */
export interface RequestContext<Args extends unknown[]> {
  /** What option functions are called with. */
  readonly args: Args;
  readonly request: Request;
  readonly waitUntil: WaitUntil | undefined;
  /** What outer guards have given this request. */
  readonly state: RequestState;
  /** The route's pattern, such as `/docs/:id`, if the framework tells it. */
  routePattern(): string | undefined;
  /** Whether earlier middleware has answered the request without waiting for the guard. Absent where none can. */
  readonly isAnswered?: () => boolean;
  /** The response headers that earlier middleware has set. */
  earlierHeaders(): Headers;
  /** Calls an option function, which may read up to `maxBytes` of the request's body and still leaves it unread. */
  sparingBody<T>(read: () => T, maxBytes?: number): Promise<Awaited<T>>;
  /** Runs the rest of the route, with `state` in place of the outer one. */
  run(state: RequestState): Promise<Handled>;
  /** Makes `response` the answer exactly as it is, in place of any earlier one. */
  answer(response: Response): Response;
}

/** Decides what happens to a request. Gives the handler's result, or a response in its place. */
export type Guard<Context> = (context: Context) => Promise<unknown>;

/** An option's value for this request. */
export function valueFor<Args extends unknown[], T>({ args }: { args: Args }, option: T | ((...args: Args) => T)): T {
  return typeof option === "function" ? (option as (...args: Args) => T)(...args) : option;
}

/** The first of `places` that has a `waitUntil` method, or else Supabase's. */
export function findWaitUntil(places: unknown[]): WaitUntil | undefined {
  const all = [...places, (globalThis as { EdgeRuntime?: unknown }).EdgeRuntime];
  return all.find((place) => typeof (place as { waitUntil?: unknown })?.waitUntil === "function") as WaitUntil;
}

/** Undefined if `work` throws, as a framework's getters do for what they lack. */
export function tolerate<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}
