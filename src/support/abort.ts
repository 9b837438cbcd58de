const listeners = new WeakMap<AbortSignal, { callbacks: Set<() => void>; callAll(): void }>();

/**
 * Calls back when `signal` aborts, or now if it has, and gives the function that stops listening. Any number of
 * callbacks are one listener, since Node warns of more than ten. So a callback must not throw, or run the app's code.
 */
export function onAbort(signal: AbortSignal | undefined, callback: () => void): () => void {
  if (signal?.aborted) callback();
  if (!signal || signal.aborted) return () => {};
  if (!listeners.has(signal)) {
    const callbacks = new Set<() => void>();
    listeners.set(signal, { callbacks, callAll: () => callbacks.forEach((call) => call()) });
  }
  const { callbacks, callAll } = listeners.get(signal)!;
  if (callbacks.add(callback).size === 1) signal.addEventListener("abort", callAll);
  return () => {
    if (callbacks.delete(callback) && !callbacks.size) signal.removeEventListener("abort", callAll);
  };
}

/** An `AbortController` that is made only if its signal is asked for, since making one is slow. */
export class LazyAbort {
  #controller?: AbortController;
  #reason?: Error;

  get signal(): AbortSignal {
    if (!this.#controller) {
      this.#controller = new AbortController();
      if (this.#reason) this.#controller.abort(this.#reason);
    }
    return this.#controller.signal;
  }

  abort(reason: Error): void {
    this.#reason ??= reason;
    this.#controller?.abort(reason);
  }
}
