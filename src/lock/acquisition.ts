import { LockError } from "../support/errors.ts";
import { LockBusyError, LockDeadlockError, LockInterruptedError } from "./errors.ts";
import type { Busy, Grant, LockRequest, Store } from "./store/protocol.ts";
import { now, stamp } from "../support/time.ts";
import type { Emit } from "./events.ts";
import { deliver } from "./extensions.ts";
import { HeldLease } from "./held_lease.ts";
import type { LocalTurn } from "./waiting/local_turn.ts";
import type { Settings } from "./options.ts";
import type { HeldGrant } from "./store/grant.ts";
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
  request: LockRequest;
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
    // The reason of a signal that cancels the wait may be another lease's interruption.
    const isOwn = error instanceof LockInterruptedError && error !== settings.signal?.reason;
    if (isOwn) emit({ type: "interrupted", error, reason: error.reason });
    else if (error instanceof LockError && !(error instanceof LockInterruptedError)) {
      emit({ type: "error", during: "acquire", error });
    } else emit({ type: "cancelled" });
    throw error;
  }
}

async function obtain({ store, request, settings, emit, onQueued, turn }: Acquisition): Promise<Acquired> {
  const end = now() + settings.wait;
  let signals: (AbortSignal | undefined)[] | undefined;
  const onWait = () => {
    if (!signals) emit({ type: "queued" });
    return signals ??= [settings.signal, onQueued?.()];
  };

  const place = turn?.place ?? {};
  const local = turn && await turn.wait(end, onWait);
  const { ending, roundTrip } = local
    ? { ending: local, roundTrip: 0 }
    : await waitForGrant({ store, request, settings, place, end, onWait, hasWaited: () => signals !== undefined });
  switch (ending.status) {
    case "granted": {
      const grant = toHeldGrant(ending, settings, roundTrip);
      const { grace } = request.ask;
      if (grace !== undefined) grant.interruptible = { grace, arrival: place.ticket ?? String(grant.fence) };
      if (ending.extended) deliver(store, ending.extended);
      turn?.hold(grant);
      return { status: "granted", lease: new HeldLease(store, grant, settings, emit, turn), outcome: ending.outcome };
    }
    case "busy":
      return { status: "busy", error: toBusyError(request.keys, ending), outcome: ending.outcome };
    case "decided":
      return ending;
    case "interrupted":
      throw new LockInterruptedError(request.keys[0], ending.reason);
    case "deadlock":
      throw new LockDeadlockError(request.keys[0]);
  }
}

function toBusyError([key, ...others]: readonly string[], { holder, ...busy }: Busy): LockBusyError {
  const state = { ...busy, several: others.length > 0 };
  if (!holder) return new LockBusyError(key, state);
  const { fence, owner, meta, age } = holder;
  const known = { fence: Number(fence), ...(owner && { owner }), ...(meta && { meta: JSON.parse(meta) }), age };
  return new LockBusyError(key, { ...state, holder: known });
}

/** A key that a neighbour passed on keeps its count of renewals. */
function toHeldGrant(grant: Grant | HeldGrant, { owner, maxHold, localTurns }: Settings, roundTrip: number): HeldGrant {
  const limit = localTurns > 1 && maxHold < Infinity ? { from: stamp(), span: maxHold } : undefined;
  return { seq: 0, roundTrip, owned: owner !== undefined, ...grant, limit };
}
