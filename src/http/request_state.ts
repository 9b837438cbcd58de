import type { Engine } from "../lock/engine.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import type { Settings } from "../lock/options.ts";
import type { HandlerLease } from "./handler_lease.ts";

/** A lease that `serialize` holds for a request, and its terms. */
export interface Held {
  guard: object;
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
}

const states = new WeakMap<object, RequestState>();

/** `carrier` is whatever stands for the request in its framework. */
export function stateOf(carrier: object): RequestState | undefined {
  return states.get(carrier);
}

export function setState(carrier: object, state: RequestState): void {
  states.set(carrier, state);
}
