import { Hono } from "hono";
import { idempotent, type IdempotentOptions, type Locker } from "../../mod.ts";

export interface Sent extends Omit<RequestInit, "headers"> {
  key?: string | null;
  headers?: Record<string, string>;
}

/** A POST with an idempotency key, `"k"` unless another is given. */
export function post(path = "/", { key = "k", headers, ...init }: Sent = {}): Request {
  const all = { ...key !== null && { "Idempotency-Key": key }, ...headers };
  return new Request(`http://localhost${path}`, { method: "POST", headers: all, ...init });
}

/** The status and the text, or for a problem just the status, with a star for a replay. */
export async function summary(reply: Response | Promise<Response>): Promise<string> {
  const response = await reply;
  const text = await response.text();
  const isProblem = response.headers.get("content-type") === "application/problem+json" && JSON.parse(text).status;
  return `${response.status}${response.headers.has("idempotent-replayed") ? "*" : ""}${isProblem ? "" : ` ${text}`}`;
}

/** An app with `idempotent` on every route. */
export function guarded(locker: Locker, options: Partial<IdempotentOptions> = {}) {
  return new Hono().onError((error, c) => c.text(error.name, 500)).use(idempotent({ locker, scope: "s", ...options }));
}
