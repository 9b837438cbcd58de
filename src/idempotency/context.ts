import type { Handled, RequestContext } from "../http/context.ts";
import type { RequestState } from "../http/request_state.ts";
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
  idempotency?: Idempotency;
}

export function idempotencyIn(state: IdempotentState | undefined): Idempotency | undefined {
  return state?.idempotency;
}

/** What is known of a handler when middleware, such as a time-out, has answered in its place. */
export type Overtaken =
  /** It may still be running. */
  | { status: "running" }
  /** It has ended since. `response` is what it gave, if that could be seen. */
  | { status: "ended"; response?: Response };

/** What `idempotent` needs of a framework, beyond what `serialize` does. */
export interface IdempotentContext<Args extends unknown[]> extends RequestContext<Args> {
  /** What an outer `idempotent` has told this very request. */
  readonly enclosing?: Idempotency;
  /** The request's body, if the framework has read it and kept a copy. */
  keptBody(): Promise<BodyInit | undefined>;
  /** As `run`, and finds out whether the route was answered in the handler's place. */
  runWatched(state: IdempotentState, onOvertaken: (overtaken: Overtaken) => void): Promise<Handled>;
}
