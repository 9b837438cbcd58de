import { LockBusyError, LockDeadlockError, LockStoreError } from "../errors.ts";
import type { Answer, Claim, Grant, Queued, Store } from "../store/types.ts";
import { ignore, jitter, now, since, sleep, within } from "../time.ts";
import { type Emit, keepAlive } from "./events.ts";
import type { Settings } from "./options.ts";
import { FAREWELL, MAX_SPOILT } from "./pace.ts";
import { createSleeper, type Sleeper } from "./sleeper.ts";
import { timeLeft } from "./term.ts";

/** Called when a call really has to wait. It may give one more signal that cancels the wait. */
export type OnQueued = () => AbortSignal | undefined;

/** One call's way to a grant. However it fails, it leaves the queue and gives back a grant that raced it. */
export async function waitForGrant(
  store: Store,
  claim: Claim,
  { wait, signal, ttl, renew, waitUntil }: Settings,
  emit: Emit,
  onQueued?: OnQueued,
): Promise<Grant> {
  const { keys } = claim;
  const end = now() + wait;
  let token = crypto.randomUUID();
  let stopListening = ignore;

  /** One turn. A grant that is provisional, or has run out on the way here, is asked for again. */
  const ask = async (stay: boolean, ticket?: string, timeout?: number) => {
    for (let tries = 0; tries < MAX_SPOILT; tries++) {
      const answer = await store.acquire(claim, token, { stay, ticket, again: tries > 0 || undefined }, {
        timeout,
        signal,
      });
      if (answer.status !== "granted" || !answer.provisional && timeLeft(answer.term) > 0) return answer;
    }
    throw new LockStoreError("timeout", keys[0], new Error("each grant ran out before it arrived"));
  };

  /** From here on, `signal` follows the caller's signals and the controller that this gives. */
  const startWaiting = () => {
    emit({ type: "queued" });
    const controller = new AbortController();
    const sources = [signal, onQueued?.()];
    const follow = () => sources.forEach((source) => source?.aborted && controller.abort(source.reason));
    sources.forEach((source) => source?.addEventListener("abort", follow));
    stopListening = () => sources.forEach((source) => source?.removeEventListener("abort", follow));
    follow();
    signal = controller.signal;
    return controller;
  };

  const queue = async (latest: Queued) => {
    const interrupt = startWaiting();
    let pushed: Grant | undefined;
    const sleeper: Sleeper = createSleeper(end, store.wakeups?.(claim, token, () => latest), (wakeup) => {
      if (wakeup.status === "due") return sleeper.wakeIn(wakeup.due);
      // With too little of it left to be sure of a renewal, or no renewal to come, claim it by a request instead.
      const ample = timeLeft(wakeup.term) > (wakeup.provisional ? 1_000 : ttl / 2);
      if (!ample || wakeup.provisional && !renew) return sleeper.wakeIn(0);
      pushed = wakeup;
      interrupt.abort();
    });
    // A heartbeat that hangs must be given up in time for another.
    const timeout = 1_500 + 3 * since(latest.sent);
    try {
      sleeper.answered(latest.due, latest.ahead);
      while (true) {
        await sleeper.sleep(signal);
        // The last turn takes the key if it can, and leaves the queue if not.
        const stay = now() < end;
        const answer = await ask(stay, latest.ticket, stay ? timeout : undefined).catch(sleeper.failed);
        if (!answer) continue;
        if (answer.status !== "queued") return answer;
        if (answer.lapsed) sleeper.close();
        latest = answer;
        sleeper.answered(latest.due, latest.ahead);
      }
    } catch (error) {
      if (pushed) return pushed;
      throw error;
    } finally {
      sleeper.close();
    }
  };

  /** For a store without a queue. A refused token stays refused, so each try has a new one. */
  const backOff = async (answer: Answer) => {
    for (let tries = 0; answer.status === "busy" && now() < end; tries++) {
      if (!tries) startWaiting();
      const pause = jitter(Math.min(10 * 2 ** tries, 400, answer.retryAfter + 10), 1.5);
      await sleep(Math.min(pause, Math.ceil(end - now())), signal);
      token = crypto.randomUUID();
      answer = await ask(false);
    }
    return answer;
  };

  signal?.throwIfAborted();
  let answer: Answer;
  try {
    answer = await ask(wait > 0);
    if (answer.status === "queued") answer = await queue(answer);
    else if (!store.wakeups) answer = await backOff(answer);
  } catch (error) {
    const left = store.release({ keys, token, fence: 0 }, 0, {}).catch(ignore);
    keepAlive(waitUntil, left);
    await within(left, FAREWELL, ignore);
    throw error;
  } finally {
    stopListening();
  }
  if (answer.status === "granted") return answer;
  throw answer.status === "busy" ? new LockBusyError(keys[0], answer) : new LockDeadlockError(keys[0]);
}
