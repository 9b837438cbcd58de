import { onAbort } from "../support/abort.ts";
import { isWorkers } from "../support/runtime.ts";
import { ignore } from "../support/time.ts";
import type { Exchange } from "./exchange.ts";

/** How much of a waiting request's body is read ahead. */
const MOST_REQUEST_BYTES = 10 * 2 ** 20;

/** Notices that nobody waits for a queued request any more: its client hung up, or it was answered without us. */
export class Departure {
  #controller?: AbortController;
  #cleanUps: (() => void)[] = [];

  constructor(private exchange: Pick<Exchange<[]>, "request" | "answeredWithoutUs">) {}

  get hasHappened(): boolean {
    return Boolean(this.#controller?.signal.aborted || this.exchange.answeredWithoutUs?.aborted);
  }

  /** Deno warns when a request's signal is read, so only a request that has to wait is watched. */
  watch(): AbortSignal {
    const controller = this.#controller = new AbortController();
    const { request, answeredWithoutUs } = this.exchange;
    const leave = () => controller.abort();
    this.#cleanUps.push(onAbort(request.signal, leave), onAbort(answeredWithoutUs, leave));
    if (!isWorkers() && request.body && !request.bodyUsed && !request.body.locked) this.#readAhead(request, leave);
    return controller.signal;
  }

  stop(): void {
    for (const cleanUp of this.#cleanUps.splice(0)) cleanUp();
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
