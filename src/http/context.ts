import type { WaitUntil } from "../lock/options.ts";
import type { RequestState } from "./request_state.ts";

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
