import type { Source } from "../store/channels.ts";
import type { Step } from "../store/protocol.ts";
import { now } from "../time.ts";
import type { Acquired, OnQueued } from "./acquisition.ts";
import type { Engine } from "./engine.ts";
import type { HeldLease } from "./held_lease.ts";
import type { Settings } from "./options.ts";
import { type Progress, waitFor } from "./wait_loop.ts";

export interface Contest<Verdict> {
  step: Step;
  /** Where the holder's release is announced. */
  source: Source<unknown> | undefined;
  onQueued?: OnQueued;
  /** Whether a verdict may change soon, and so counts only when the wait is over. */
  isWorthWaiting?(verdict: Verdict): boolean;
}

/**
 * Tries for a key until it is granted, the step decides, or the wait is over. It is for callers that mostly want what
 * the holder leaves behind: they join no queue, and write nothing while they wait.
 */
export async function contend<Outcome, Verdict>(
  engine: Engine,
  key: string,
  settings: Settings,
  { step, source, onQueued, isWorthWaiting }: Contest<Verdict>,
): Promise<Acquired<Outcome, Verdict>> {
  const end = now() + settings.wait;
  let granted: HeldLease | undefined;

  const ask = async ({ signal }: { signal?: AbortSignal }): Promise<Progress<Acquired<Outcome, Verdict>>> => {
    const result = await engine.attempt<Outcome, Verdict>([key], { ...settings, wait: 0, probe: true, signal }, {
      step,
    });
    if (result.status === "granted") granted = result.lease;
    if (signal?.aborted) await granted?.finish().then(() => signal.throwIfAborted());
    if (now() >= end) return { status: "done", result };
    if (result.status === "busy") return { status: "waiting", due: result.error.retryAfter };
    return result.status === "decided" && isWorthWaiting?.(result.verdict)
      ? { status: "waiting" }
      : { status: "done", result };
  };

  const first = await ask(settings);
  if (first.status === "done") return first.result;
  try {
    const read = () => ({ status: "waiting", due: 0 } as const);
    return await waitFor({ source, ask, read }, { first, end, signals: [settings.signal, onQueued?.()] });
  } catch (error) {
    // A cancellation may have raced the grant.
    await granted?.finish();
    throw error;
  }
}
