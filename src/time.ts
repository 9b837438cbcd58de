export const DAY = 86_400_000;

/** An instant on both local clocks. */
export interface Stamp {
  monotonic: number;
  wall: number;
}

export function stamp(): Stamp {
  return { monotonic: performance.now(), wall: Date.now() };
}

/**
 * Milliseconds since `from`, by whichever clock says more: the monotonic one can stand still while a machine
 * is suspended, and the wall clock can be set back. Either mistake would stretch a lease.
 */
export function since(from: Stamp): number {
  return Math.max(performance.now() - from.monotonic, Date.now() - from.wall);
}

/** A random time between `ms` and `ms * (1 + spread)`. */
export function jitter(ms: number, spread: number): number {
  return Math.ceil(ms * (1 + Math.random() * spread));
}

/** Settles as `work` does, unless `ms` pass first or `signal` aborts. It leaves no timer or listener behind. */
export function within<T>(work: Promise<T>, ms: number, onTimeout: () => T, signal?: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const finish = (settle: () => void) => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", abort);
      try {
        settle();
      } catch (error) {
        reject(error);
      }
    };
    const abort = () => finish(() => reject(signal?.reason));
    const timer = setTimeout(() => finish(() => resolve(onTimeout())), ms);
    work.then((value) => finish(() => resolve(value)), (error) => finish(() => reject(error)));
    if (signal?.aborted) abort();
    else signal?.addEventListener("abort", abort);
  });
}

export function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  return within(new Promise<void>(ignore), ms, ignore, signal);
}

export function ignore(): void {}
