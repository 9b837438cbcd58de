import type { Context } from "hono";
import { ignore } from "../time.ts";

const TITLES = { 400: "Bad Request", 429: "Too Many Requests", 503: "Service Unavailable" };

/** An RFC 9457 problem. `detail` must not show the key, which may name another user's data. */
export function problem(c: Context, status: keyof typeof TITLES, detail: string, retryAfter?: number): Response {
  const headers: Record<string, string> = { "Content-Type": "application/problem+json" };
  if (retryAfter !== undefined) headers["Retry-After"] = String(Math.max(1, Math.ceil(retryAfter / 1000)));
  return c.body(JSON.stringify({ type: "about:blank", title: TITLES[status], status, detail }), status, headers);
}

/**
 * Gives a function that throws away the handler's response. It keeps the headers that earlier middleware had set,
 * such as CORS, and none of the handler's, which Hono would otherwise copy onto the next response.
 */
export function rememberHeaders(c: Context): () => void {
  const headers = new Headers(c.newResponse(null).headers);
  return () => {
    c.res.body?.cancel().catch(ignore);
    replaceResponse(c, new Response(null, { headers }));
  };
}

/** Assigning undefined first stops Hono from merging in the old headers. */
export function replaceResponse(c: Context, response: Response): void {
  c.res = undefined;
  c.res = response;
}

export function isUpgrade(c: Context): boolean {
  return c.res.status === 101 || /^websocket$/i.test(c.req.header("upgrade") ?? "") && !c.res.body;
}

/** Adds to `Server-Timing`, on a copy, since a proxied response's headers are immutable. */
export function addTiming(c: Context, waited: number): void {
  if (isUpgrade(c)) return;
  const copy = new Response(c.res.body, c.res);
  copy.headers.append("Server-Timing", `lock;dur=${waited.toFixed(1)}`);
  replaceResponse(c, copy);
}
