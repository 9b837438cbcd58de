import { LockStoreError } from "../../support/errors.ts";
import { type Ending, HARMLESS_TTL, type LockRequest, type Store } from "../store/protocol.ts";
import { isLockedOut } from "../../redis/failure.ts";
import { ignore, jitter, now, sleep, within } from "../../support/time.ts";
import { keepAlive } from "../events.ts";
import type { Settings } from "../options.ts";
import { insist } from "../retry.ts";
import { waitFor } from "./wait_loop.ts";
import { type Place, type Result, Waiter } from "./waiter.ts";

/** How long a failed or cancelled call waits to hear that it has left the queue. */
const FAREWELL = 1_000;
/** How many tokens of one call may be spoilt. */
const MOST_SPOILT = 3;

export interface Call {
  store: Store;
  request: LockRequest;
  settings: Settings;
  place: Place;
  /** When to give up, by `now()`. */
  end: number;
  /** Called when the call has to wait. It gives the signals that cancel the wait. */
  onWait(): (AbortSignal | undefined)[];
  /** Whether `onWait` has been called. */
  hasWaited(): boolean;
}

/** One call's way to its ending. However it fails, it leaves the queue and gives back a grant that raced it. */
export async function waitForGrant(call: Call): Promise<{ ending: Ending; roundTrip: number }> {
  const { store, request, settings, end } = call;
  let refusals = 0;
  let spoilt = 0;
  // A token is refused or granted once, so each round has a new one.
  while (true) {
    const waiter = new Waiter(store, request, settings.renew, call.place);
    const result = await converse(call, waiter);
    if (result.status === "spoilt" || result.status === "interrupted") await withdraw(call, waiter);
    if (result.status === "spoilt") {
      if (++spoilt < MOST_SPOILT) continue;
      throw result.hasExpired
        ? new LockStoreError("timeout", request.keys[0], new Error("each lease expired before the reply arrived"))
        : new LockStoreError(
          "rejected",
          request.keys[0],
          new Error("the store kept giving this call only some of its keys"),
        );
    }
    if (result.status !== "busy" || store.hasQueue || now() >= end) {
      return { ending: result, roundTrip: waiter.roundTrip };
    }
    const pause = jitter(Math.min(10 * 2 ** refusals++, 400, result.retryAfter + 10), 1.5);
    await sleep(Math.min(pause, Math.ceil(end - now())), ...call.onWait());
  }
}

async function converse(call: Call, waiter: Waiter): Promise<Result> {
  const { settings: { signal, probe }, end } = call;
  try {
    const first = await waiter.start(probe ? "offer" : now() < end ? "join" : "try", { signal }).catch((error) => {
      // A call that has waited, behind its neighbours or between a quorum's rounds, outlasts an outage as any waiter does.
      if (error instanceof LockStoreError && call.hasWaited() && now() < end) return { status: "waiting" } as const;
      throw error;
    });
    return first.status === "done" ? first.result : await waitFor(waiter, { first, end, signals: call.onWait() });
  } catch (error) {
    if (call.place.ticket || !isLockedOut(error)) await withdraw(call, waiter, error instanceof LockStoreError);
    throw error;
  }
}

/** A store that has just failed is asked only once, unless it may have granted a lease that would stay for long. */
async function withdraw({ store, request, settings }: Call, { token }: Waiter, hasFailed = false): Promise<void> {
  const send = () => store.release({ keys: request.keys, token, fence: 0 });
  const sent = (hasFailed && settings.ttl <= HARMLESS_TTL ? send() : insist(send)).then(ignore, ignore);
  keepAlive(settings.waitUntil, sent);
  await within(sent, FAREWELL, ignore);
}
