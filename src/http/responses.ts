import type { Exchange } from "./exchange.ts";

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
  exchange: Pick<Exchange<[]>, "earlierHeaders" | "answer">,
  status: keyof typeof TITLES,
  detail: string,
  retryAfter?: number,
): Response {
  const headers = exchange.earlierHeaders();
  headers.set("Content-Type", "application/problem+json");
  if (retryAfter !== undefined) headers.set("Retry-After", String(Math.max(1, Math.ceil(retryAfter / 1000))));
  const body = JSON.stringify({ type: "about:blank", title: TITLES[status], status, detail });
  return exchange.answer(new Response(body, { status, headers }));
}

/** For the logs of a request whose client has left. */
export function clientLeft(): Response {
  return new Response(null, { status: 499 });
}

/** False for a WebSocket upgrade, and for a response that is already on its way to the client. */
export function canBeCopied(request: Request, { status, body, bodyUsed }: Response): boolean {
  const isUpgrade = status === 101 || /^websocket$/i.test(request.headers.get("upgrade") ?? "") && !body;
  return !isUpgrade && !bodyUsed && !body?.locked;
}

/** Whether the headers say that the body is written bit by bit. */
export function isStreamed({ headers }: Response): boolean {
  const type = headers.get("content-type") ?? "";
  return /^text\/event-stream/i.test(type) ||
    /^text\//i.test(type) && /chunked/i.test(headers.get("transfer-encoding") ?? "");
}
