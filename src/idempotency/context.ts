import type { RequestContext, RequestState } from "../http/context.ts";
import type { Lease } from "../lock/lease.ts";

/** What `idempotent` tells the handler. */
export interface Idempotency {
  /** The request's idempotency key, without quotes. */
  key: string;
  /** Above 1, an earlier run of the handler began, and may have done part of the work. */
  attempt: number;
  /** The lease that keeps duplicates out while the handler runs. */
  lease: Lease;
}

export interface IdempotentState extends RequestState {
  /** What each `idempotent` that the request has passed told it, and the client of its Locker. Outermost first. */
  claims?: readonly { idempotency: Idempotency; reader: object | undefined }[];
}

export function idempotencyIn(state: IdempotentState | undefined): Idempotency | undefined {
  return state?.claims?.at(-1)?.idempotency;
}

/** What became of the handler, by the time that its guard has control again. */
export type Outcome =
  /** What the route gave or threw is the handler's own. */
  | { status: "answered" }
  /** An inner guard did not let it start. */
  | { status: "not started" }
  /** It has ended, but a timeout answered in its place. `response` is what it gave, if that could be seen. */
  | { status: "overtaken"; response?: Response }
  /**
   * It has failed, or a timeout has left it running, or `isHeldBack` by an inner guard. `success` resolves if it is then
   * seen to succeed.
   */
  | { status: "unknown"; success: Promise<Response>; isHeldBack: boolean };

/** What `idempotent` needs of a framework, beyond what `serialize` does. */
export interface IdempotentContext<Args extends unknown[]> extends RequestContext<Args> {
  readonly state: IdempotentState;
  /** The request's body, if the framework has read it and kept a copy. */
  keptBody?(): Promise<BodyInit | undefined>;
  /** Call it before `run`, and what it gives when `run` ends. Absent where nothing can answer in a handler's place. */
  watchHandler?(): (thrown?: unknown) => Outcome;
}
