import { LockBusyError, LockDeadlockError, LockError } from "../support/errors.ts";
import type { Claim, Grant, Store } from "./store/protocol.ts";
import { now, stamp } from "../support/time.ts";
import type { Emit } from "./events.ts";
import { deliver } from "./extensions.ts";
import { HeldLease } from "./held_lease.ts";
import type { LocalTurn } from "./waiting/local_turn.ts";
import type { Settings } from "./options.ts";
import type { Tenure } from "./tenure.ts";
import { waitForGrant } from "./waiting/wait_for_grant.ts";

/** Called when a call really has to wait. It may give one more signal that cancels the wait. */
export type OnQueued = () => AbortSignal | undefined;

/** How a call ended. `outcome` and `verdict` come from its step, if it has one. */
export type Acquired<Outcome = unknown, Verdict = unknown> =
  | { status: "granted"; lease: HeldLease; outcome: Outcome }
  | { status: "busy"; error: LockBusyError; outcome: Outcome }
  | { status: "decided"; verdict: Verdict };

export interface Acquisition {
  store: Store;
  claim: Claim;
  settings: Settings;
  emit: Emit;
  onQueued?: OnQueued;
  turn?: LocalTurn;
}

/** Runs one call from its first request to its lease, and reports it to the listeners. */
export async function runAcquisition(acquisition: Acquisition): Promise<Acquired> {
  const { settings, emit, turn } = acquisition;
  try {
    settings.signal?.throwIfAborted();
    const acquired = await obtain(acquisition);
    if (acquired.status !== "granted") turn?.leave();
    if (acquired.status === "busy" && !settings.probe) emit({ type: "busy", error: acquired.error });
    return acquired;
  } catch (error) {
    turn?.leave();
    emit(error instanceof LockError ? { type: "error", during: "acquire", error } : { type: "cancelled" });
    throw error;
  }
}

async function obtain({ store, claim, settings, emit, onQueued, turn }: Acquisition): Promise<Acquired> {
  const end = now() + settings.wait;
  let signals: (AbortSignal | undefined)[] | undefined;
  const onWait = () => {
    if (!signals) emit({ type: "queued" });
    return signals ??= [settings.signal, onQueued?.()];
  };

  const local = turn && await turn.wait(end, onWait);
  const { ending, roundTrip } = local
    ? { ending: local, roundTrip: 0 }
    : await waitForGrant({ store, claim, settings, end, onWait });
  switch (ending.status) {
    case "granted": {
      const tenure = toTenure(ending, settings, roundTrip);
      if (ending.extended) deliver(store, ending.extended);
      turn?.hold(tenure);
      return { status: "granted", lease: new HeldLease(store, tenure, settings, emit, turn), outcome: ending.outcome };
    }
    case "busy":
      return { status: "busy", error: new LockBusyError(claim.keys[0], ending), outcome: ending.outcome };
    case "decided":
      return ending;
    case "deadlock":
      throw new LockDeadlockError(claim.keys[0]);
  }
}

/** A key that a neighbour passed on is a tenure already, and keeps its count of renewals. */
function toTenure(grant: Grant | Tenure, { owner, maxHold, localTurns }: Settings, roundTrip: number): Tenure {
  const limit = localTurns > 1 && maxHold < Infinity ? { from: stamp(), span: maxHold } : undefined;
  return { seq: 0, roundTrip, owned: owner !== undefined, ...grant, limit };
}
