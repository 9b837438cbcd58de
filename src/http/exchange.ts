import type { Engine } from "../lock/engine.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import type { Lease } from "../lock/lease.ts";
import type { Settings, WaitUntil } from "../lock/options.ts";

/** A lease that `serialize` holds for a request, and its terms. */
export interface Held {
  guard: object;
  engine: Engine;
  lease: HeldLease;
  settings: Settings;
}

/** What `idempotent` tells the handler. */
export interface Idempotency {
  /** The request's idempotency key, without quotes. */
  key: string;
  /** Above 1, an earlier run of the handler began, and may have done part of the work. */
  attempt: number;
  /** The lease that keeps duplicates out while the handler runs. */
  lease: Lease;
}

/** How the rest of the route ended. */
export interface Handled {
  response: Response;
  /** The response is the framework's answer to an error of the handler's. */
  failed?: boolean;
  /** Later middleware answered while the handler ran on. */
  stillRunning?: boolean;
  /** Earlier middleware answered first. This is what the handler gave afterwards, if that could be seen. */
  late?: Response | "unseen";
}

export const ANSWERED_EARLY = "later middleware answered the request while its handler was running";

/** One request on its way through a guard: all that the guards know of the framework around them. */
export interface Exchange<Args extends unknown[]> {
  /** What option functions are called with. */
  readonly args: Args;
  readonly request: Request;
  readonly waitUntil: WaitUntil | undefined;
  /** What outer guards hold for this request. */
  readonly held: readonly Held[];
  /** What an outer `idempotent` has told this request. */
  readonly idempotency?: Idempotency;
  /** Aborts if earlier middleware answers the request without waiting for the guard. */
  readonly answeredWithoutUs: AbortSignal | undefined;
  /** The response headers that earlier middleware has set. */
  earlierHeaders(): Headers;
  /** Calls an option function, so that the handler can still read the request's body afterwards. */
  sparingBody<T>(read: () => T): T | Promise<Awaited<T>>;
  /** The body, if the framework has read it and kept a copy. */
  keptBody(asForm: boolean): Promise<ArrayBuffer | FormData> | undefined;
  /** Runs the rest of the route. */
  run(given: { held?: Held; idempotency?: Idempotency }): Promise<Handled>;
  /** Makes `response` the answer exactly as it is, in place of any earlier one. */
  answer(response: Response): Response;
}

/** Decides what happens to a request, and gives its response. */
export type Guard<Args extends unknown[]> = (exchange: Exchange<Args>) => Promise<Response>;

/** An option's value for this request. */
export function valueFor<Args extends unknown[], T>({ args }: Exchange<Args>, option: T | ((...args: Args) => T)): T {
  return typeof option === "function" ? (option as (...args: Args) => T)(...args) : option;
}
