import { ignore } from "../support/time.ts";
import type { RequestContext } from "./context.ts";

const TITLES = {
  400: "Bad Request",
  409: "Conflict",
  410: "Gone",
  413: "Content Too Large",
  422: "Unprocessable Content",
  429: "Too Many Requests",
  503: "Service Unavailable",
};

/** Answers with an RFC 9457 problem. `detail` must not show the key, which may name another user's data. */
export function problem(
  context: Pick<RequestContext<[]>, "earlierHeaders" | "answer">,
  status: keyof typeof TITLES,
  detail: string,
  retryAfter?: number,
): Response {
  const headers = context.earlierHeaders();
  headers.set("Content-Type", "application/problem+json");
  if (retryAfter !== undefined) headers.set("Retry-After", String(Math.max(1, Math.ceil(retryAfter / 1000))));
  const body = JSON.stringify({ type: "about:blank", title: TITLES[status], status, detail });
  return context.answer(new Response(body, { status, headers }));
}

/** The reason is not shown, since it may be another user's text. */
export function interrupted(context: Pick<RequestContext<[]>, "earlierHeaders" | "answer">): Response {
  return problem(context, 409, "The request was interrupted.");
}

/** For the logs of a request whose client has left. */
export function clientLeft(): Response {
  return new Response(null, { status: 499 });
}

/** By shape, since a framework may bring a Response class of its own. */
export function isResponse(value: unknown): value is Response {
  const { status, headers } = Object(value);
  return typeof status === "number" && typeof headers?.get === "function" && "body" in (value as object);
}

/** Node's server for Hono lets such a response have a body, and then throws if anything but its head is read. */
export function forbidsBody(status: number): boolean {
  return status === 204 || status === 205 || status === 304;
}

/**
 * False for a WebSocket upgrade, and for a response that is already on its way to the client. It avoids `body`: once
 * that has been looked at, Deno's `clone` makes a stream of it, and the client gets no `Content-Length`.
 */
export function canBeCopied(request: Request, response: Response): boolean {
  if (forbidsBody(response.status)) return true;
  const { status, bodyUsed } = response;
  const isUpgrade = status === 101 || /^websocket$/i.test(request.headers.get("upgrade") ?? "") && !response.body;
  // `Response.error()` has the status 0.
  return status > 0 && !isUpgrade && !bodyUsed;
}

/** Whether a server or a middleware has begun to read the body. */
export function isTaken(response: Response): boolean {
  return !forbidsBody(response.status) && Boolean(response.body?.locked);
}

/** The same response, with headers that can be changed. It takes over the body. */
export function remake(response: Response): Response {
  const { status, headers } = response;
  return forbidsBody(status) ? new Response(null, { status, headers }) : new Response(response.body, response);
}

/** Tells the body's writer that nobody will read it. */
export function discard(response: Response): void {
  if (!forbidsBody(response.status)) response.body?.cancel().catch(ignore);
}

/** Whether the headers say that the body is written bit by bit. */
export function isStreamed({ headers }: Response): boolean {
  const type = headers.get("content-type") ?? "";
  return /^text\/event-stream/i.test(type) ||
    /^text\//i.test(type) && /chunked/i.test(headers.get("transfer-encoding") ?? "");
}

/** Plain text and NDJSON, which are often written bit by bit with no header that says so. */
export function mayBeStreamed({ headers }: Response): boolean {
  return /^(text\/plain|\w+\/(x-)?(nd-?json|jsonl|jsonlines))\s*(;|$)/i.test(headers.get("content-type") ?? "");
}
