import type { Step } from "../store/protocol.ts";
import type { Acquired, OnQueued } from "../acquisition.ts";
import type { Engine } from "../engine.ts";
import type { HeldLease } from "../held_lease.ts";
import type { Settings } from "../options.ts";
import { type Goal, type Progress, waitFor } from "./wait_loop.ts";

/** Tries once for the key, with a step. A refusal leaves no trace. */
export type TryLock = <Outcome, Verdict>(step: Step) => Promise<Acquired<Outcome, Verdict>>;

/** Its `source` is where the holder's release is announced. */
interface Contest<Message, Result> extends Pick<Goal<Message, Result>, "source" | "nextAt" | "read"> {
  /** When to give up, by `now()`. From then on, `ask` must be done. */
  end: number;
  onQueued?: OnQueued;
  ask(tryLock: TryLock, signal?: AbortSignal): Promise<Progress<Result>>;
}

/**
 * Waits for what a key's holder leaves behind, and takes the key if there is no holder. Callers join no queue, and
 * write nothing while they wait. A lease that a try gets is given back, unless that try ends the wait.
 */
export async function contend<Message, Result>(
  engine: Engine,
  key: string,
  settings: Settings,
  { end, source, onQueued, nextAt, ask, read }: Contest<Message, Result>,
): Promise<Result> {
  const leases = new Map<Result | undefined, HeldLease>();
  let isOver = false;

  const askOnce = async ({ signal }: { signal?: AbortSignal }): Promise<Progress<Result>> => {
    let lease: HeldLease | undefined;
    let progress: Progress<Result> | undefined;
    const tryLock: TryLock = async <Outcome, Verdict>(step: Step) => {
      const probe = { ...settings, probe: true, wait: 0, signal };
      const tried = await engine.attempt<Outcome, Verdict>([key], probe, { step });
      if (tried.status === "granted") lease = tried.lease;
      return tried;
    };
    try {
      return progress = await ask(tryLock, signal);
    } finally {
      if (lease && progress?.status === "done" && !isOver) leases.set(progress.result, lease);
      else await lease?.[Symbol.asyncDispose]();
    }
  };

  let result: Result | undefined;
  try {
    const first = nextAt ? { status: "waiting" } as const : await askOnce(settings);
    return result = first.status === "done"
      ? first.result
      : await waitFor({ source, nextAt, ask: askOnce, read }, { first, end, signals: [settings.signal, onQueued?.()] });
  } finally {
    isOver = true;
    for (const [ofResult, lease] of leases) if (ofResult !== result) await lease[Symbol.asyncDispose]();
  }
}
