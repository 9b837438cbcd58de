/**
 * Whether this is Cloudflare's runtime. There, a request may not use another's streams, timers or promises, and may
 * be ended without its `finally` blocks. Requests can share only plain data.
 */
export function isWorkers(): boolean {
  return "WebSocketPair" in globalThis;
}

/** The `fetch` that Next.js has wrapped in its cache, if it has. */
export function uncachedFetch(): typeof fetch | undefined {
  return (fetch as { _nextOriginalFetch?: typeof fetch })._nextOriginalFetch;
}
