const callbacksOf = new WeakMap<AbortSignal, Set<() => void>>();

function callAll(this: AbortSignal): void {
  for (const callback of callbacksOf.get(this)!) callback();
}

/**
 * Calls back when `signal` aborts, or now if it has, and gives the function that stops listening. Any number of
 * callbacks are one listener, since Node warns of more than ten. So a callback must only settle a promise.
 */
export function onAbort(signal: AbortSignal | undefined, callback: () => void): () => void {
  if (signal?.aborted) callback();
  if (!signal || signal.aborted) return () => {};
  const callbacks = callbacksOf.get(signal) ?? new Set();
  callbacksOf.set(signal, callbacks.add(callback));
  if (callbacks.size === 1) signal.addEventListener("abort", callAll);
  return () => {
    callbacks.delete(callback);
    if (!callbacks.size) signal.removeEventListener("abort", callAll);
  };
}
