// We cannot close a request that the user's client has sent, so those to a store that hangs would pile up. Once one has
// timed out, the rest are therefore held back until the store answers a probe, which is ours to close.
import { ignore, now, sleep } from "../support/time.ts";

const BETWEEN_PROBES = 1_000;
/** Those that are held back look this often, since requests on Workers may share only plain data. */
const LOOK = 50;

/** Whether one database seems to hang. */
export class Hang {
  isOn = false;
  /** It counts an answer that came too late for its caller, which tells a slow store from one that hangs. */
  lastAnswerTook = 0;
  #nextProbeAt = 0;

  /** A request that is closed ends the hang, even with an error, unless the client's own `signal` closed it. */
  async watch<T>(request: Promise<T>): Promise<T> {
    const sentAt = now();
    const answer = await request.catch((error) => {
      if (!["TimeoutError", "AbortError"].includes(error?.name)) this.#end();
      throw error;
    });
    this.lastAnswerTook = now() - sentAt;
    this.#end();
    return answer;
  }

  /** Resolves when a request may go. `signal` closes the probe. */
  async wait(probe: (signal: AbortSignal) => Promise<unknown>, signal: AbortSignal): Promise<void> {
    while (this.isOn && now() < this.#nextProbeAt) await sleep(LOOK, signal);
    if (!this.isOn) return;
    this.#nextProbeAt = now() + BETWEEN_PROBES;
    await probe(signal).catch(ignore);
    signal.throwIfAborted();
    this.#end();
  }

  #end(): void {
    this.isOn = false;
    this.#nextProbeAt = 0;
  }
}
