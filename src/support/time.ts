import { onAbort } from "./abort.ts";

export const DAY = 86_400_000;

/** A real timer is never this early. */
const EARLY = 10;
/** Time that passed for timers alone. Some libraries of fake timers leave `performance.now` as it is. */
let skipped = 0;

/** The monotonic clock. */
export function now(): number {
  return performance.now() + skipped;
}

/** An instant on both local clocks. */
export type Stamp = [monotonic: number, wall: number];

export function stamp(): Stamp {
  return [now(), Date.now()];
}

/**
 * Milliseconds since an instant, by whichever clock says more: the monotonic one can stand still while a machine
 * is suspended, and the wall clock can be set back. Either mistake would stretch a lease.
 */
export function since([monotonic, wall]: Stamp): number {
  return Math.max(now() - monotonic, Date.now() - wall);
}

/** How many milliseconds `work` takes. */
export async function timed(work: () => Promise<unknown>): Promise<number> {
  const started = now();
  await work();
  return now() - started;
}

/** A random time between `ms` and `ms * (1 + spread)`. */
export function jitter(ms: number, spread: number): number {
  return Math.ceil(ms * (1 + Math.random() * spread));
}

/** A longer delay overflows, and fires at once. */
const LONGEST_TIMER = 2 ** 31 - 1;

/** `setTimeout`, giving the function that cancels it. No timer is shared, so each callback has its own context. */
export function after(ms: number, callback: () => void, { keepsProcess = true } = {}): () => void {
  if (ms === Infinity) return ignore;
  const delay = Math.max(Math.min(ms, LONGEST_TIMER), 0);
  const due = now() + delay;
  const timer = setTimeout(() => {
    const early = due - now();
    if (early > EARLY) skipped += early;
    callback();
  }, delay);
  if (!keepsProcess) (timer as { unref?(): void }).unref?.();
  return () => clearTimeout(timer);
}

/** Settles as `work` does, unless `ms` pass first or a signal aborts. It leaves no timer or listener behind. */
export function within<T>(
  work: Promise<T>,
  ms: number,
  onTimeout: () => T,
  ...signals: (AbortSignal | undefined)[]
): Promise<T> {
  const cleanUps: (() => void)[] = [];
  const outcome = new Promise<T>((resolve, reject) => {
    cleanUps.push(after(ms, () => {
      try {
        resolve(onTimeout());
      } catch (error) {
        reject(error);
      }
    }));
    for (const signal of signals) if (signal) cleanUps.push(onAbort(signal, () => reject(signal.reason)));
    work.then(resolve, reject);
  });
  const cleanUp = () => cleanUps.forEach((stop) => stop());
  outcome.then(cleanUp, cleanUp);
  return outcome;
}

export function sleep(ms: number, ...signals: (AbortSignal | undefined)[]): Promise<void> {
  return within(new Promise<void>(ignore), ms, ignore, ...signals);
}

export function ignore(): void {}
