export const DAY = 86_400_000;

/** The monotonic clock. */
export function now(): number {
  return performance.now();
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

/** The timers that were set in this turn of the microtask queue, and so by one request, by their delay. */
const recent = new Map<number, { timer: ReturnType<typeof setTimeout>; callbacks: Set<() => void> }>();

/** `setTimeout`, giving the function that cancels it. A burst of locks shares one timer, which is much cheaper. */
export function after(ms: number, callback: () => void): () => void {
  let shared = recent.get(ms);
  if (!shared?.callbacks.size) {
    if (!recent.size) Promise.resolve().then(() => recent.clear());
    const callbacks = new Set<() => void>();
    // A longer delay overflows, and fires at once.
    const timer = setTimeout(() => callbacks.forEach((call) => call()), Math.min(ms, 2 ** 31 - 1));
    recent.set(ms, shared = { callbacks, timer });
  }
  const { timer, callbacks } = shared;
  callbacks.add(callback);
  return () => void (callbacks.delete(callback) && !callbacks.size && clearTimeout(timer));
}

/** Settles as `work` does, unless `ms` pass first or `signal` aborts. It leaves no timer or listener behind. */
export function within<T>(work: Promise<T>, ms: number, onTimeout: () => T, signal?: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const stop = () => {
      cancel();
      signal?.removeEventListener("abort", abort);
    };
    const abort = () => (stop(), reject(signal?.reason));
    const cancel = after(ms, () => (stop(), resolve(Promise.resolve().then(onTimeout))));
    work.then((value) => (stop(), resolve(value)), (error) => (stop(), reject(error)));
    if (signal?.aborted) abort();
    else signal?.addEventListener("abort", abort);
  });
}

export function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  return within(new Promise<void>(ignore), ms, ignore, signal);
}

export function ignore(): void {}
