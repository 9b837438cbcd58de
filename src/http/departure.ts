// What tells a guard that a request need not go on.
import type { LockInterruptedError } from "../lock/errors.ts";
import { onAbort } from "../support/abort.ts";
import { isWorkers } from "../support/runtime.ts";
import { after, ignore } from "../support/time.ts";
import { MOST_REQUEST_BYTES } from "./bodies.ts";
import type { Held, RequestContext } from "./context.ts";

/** How often a waiting request looks whether it has been answered, since no framework announces that. */
const LOOK_EVERY = 100;

/** Ends a request's wait when its client hangs up, it is answered without us, or an outer lease is interrupted. */
export class Departure {
  #hasLeft = false;
  #cleanUps: (() => void)[] = [];

  constructor(private context: Pick<RequestContext<[]>, "request" | "isAnswered" | "state">) {}

  /** Nobody waits for the response any more. */
  get hasHappened(): boolean {
    return Boolean(this.#hasLeft || this.context.isAnswered?.());
  }

  /** Deno warns when a request's signal is read, so only a request that has to wait is watched. */
  watch(): AbortSignal {
    const controller = new AbortController();
    const { request, isAnswered, state } = this.context;
    const leave = () => {
      this.#hasLeft = true;
      controller.abort();
    };
    this.#cleanUps.push(onAbort(request.signal, leave));
    this.#cleanUps.push(onInterruption(state.held, (interruption) => controller.abort(interruption)));
    if (isAnswered) this.#lookForAnswer(isAnswered, leave);
    if (!isWorkers() && request.body && !request.bodyUsed && !request.body.locked) this.#readAhead(request, leave);
    return controller.signal;
  }

  stop(): void {
    for (const cleanUp of this.#cleanUps.splice(0)) cleanUp();
  }

  #lookForAnswer(isAnswered: () => boolean, onAnswered: () => void): void {
    let cancelTimer = ignore;
    const look = () => {
      if (isAnswered()) onAnswered();
      else cancelTimer = after(LOOK_EVERY, look);
    };
    look();
    this.#cleanUps.push(() => cancelTimer());
  }

  /** A server stops reading a socket whose body nobody takes, and so misses the hang-up that lies behind it. */
  #readAhead(request: Request, onBroken: () => void): void {
    const reader = request.clone().body!.getReader();
    const read = async () => {
      for (let bytes = 0; bytes <= MOST_REQUEST_BYTES;) {
        const { done, value } = await reader.read();
        if (done) return;
        bytes += value.length;
      }
    };
    read().catch(onBroken);
    this.#cleanUps.push(() => void reader.cancel().catch(ignore));
  }
}

/** Calls back when one of these leases is interrupted, until the function that this gives is called. */
export function onInterruption(held: readonly Held[], callback: (error: LockInterruptedError) => void): () => void {
  const stops = held.filter(({ lease, settings }) => settings.interruptible && lease.remaining).map(({ lease }) =>
    // A turn later, since the callback may run the app's listeners.
    onAbort(lease.signal, () => queueMicrotask(() => lease.interruption && callback(lease.interruption)))
  );
  return () => stops.forEach((stop) => stop());
}
