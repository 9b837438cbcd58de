import { LockStoreError } from "../support/errors.ts";
import { isLockedOut } from "../redis/failure.ts";
import { after, now, sleep } from "../support/time.ts";

const PAUSES = [50, 250, 1_000, 2_000, 4_000, 8_000];
/** A process that has nothing else to do stays for pauses up to this long, and no longer. */
const BRIEF = 250;
const LONGEST = 300_000;

export function isWorthRetrying(error: unknown): boolean {
  return error instanceof LockStoreError && error.code !== "unauthorized";
}

/** Sends a failed release again, until it gets through or the lease would have expired anyway. It never rejects. */
export async function retryRelease(send: () => Promise<unknown>, leaseLeft: number): Promise<void> {
  const end = now() + Math.min(leaseLeft, LONGEST);
  for (let tries = 0; end - now() > PAUSES[0]; tries++) {
    const pause = Math.min(PAUSES[Math.min(tries, PAUSES.length - 1)], (end - now()) / 2);
    await new Promise<void>((resolve) => after(pause, resolve, { keepsProcess: tries < 2 && pause <= BRIEF }));
    try {
      return void await send();
    } catch (error) {
      if (!isWorthRetrying(error)) return;
    }
  }
}

/** Sends a request that matters to others more than to its caller up to three times, within a third of a second. */
export async function insist<T>(send: () => Promise<T>): Promise<T> {
  for (const pause of PAUSES.slice(0, 2)) {
    try {
      return await send();
    } catch (error) {
      if (!isWorthRetrying(error) || isLockedOut(error)) throw error;
      await sleep(pause);
    }
  }
  return await send();
}
