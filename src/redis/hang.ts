// We cannot close a request that the user's client has sent, so those to a store that hangs would pile up. Once one has
// timed out, the rest are therefore held back until the store answers a probe, which is ours to close.
import { uncachedFetch } from "../support/runtime.ts";
import { ignore, now, sleep } from "../support/time.ts";
import type { Endpoint } from "./client.ts";

const BETWEEN_PROBES = 1_000;
/** Those that are held back look this often, since requests on Workers may share only plain data. */
const LOOK = 50;

/** Whether one database seems to hang. */
export class Hang {
  isOn = false;
  #nextProbeAt = 0;

  /** Any request that is closed ends it, even with an error. */
  end = (): void => {
    this.isOn = false;
    this.#nextProbeAt = 0;
  };

  /** Resolves when a request may go. `signal` closes the probe. */
  async wait(endpoint: Endpoint, signal: AbortSignal): Promise<void> {
    while (this.isOn && now() < this.#nextProbeAt) await sleep(LOOK, signal);
    if (!this.isOn) return;
    this.#nextProbeAt = now() + BETWEEN_PROBES;
    await probe(endpoint, signal).catch(ignore);
    signal.throwIfAborted();
    this.end();
  }
}

/** It is a script, since a replica could answer a plain command while the primary hangs. */
async function probe({ url, authorization, fetch: own }: Endpoint, signal: AbortSignal): Promise<void> {
  const request = { method: "POST", headers: { authorization }, body: '["EVAL","return 1",0]', signal };
  await (await (own ?? uncachedFetch() ?? fetch)(url, request)).body?.cancel();
}
