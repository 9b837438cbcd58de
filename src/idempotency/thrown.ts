import { isResponse } from "../http/responses.ts";

/** Next.js writes the destination and the status into an error's `digest`. The destination may have semicolons. */
const NEXT_REDIRECT = /^NEXT_REDIRECT;\w+;(.*);(3\d\d);$/s;

/** The response that a handler meant by what it threw, as React Router, Next.js and SvelteKit do. */
export function responseThrown(thrown: unknown): Response | undefined {
  if (isResponse(thrown)) return thrown;
  const { digest, status, location } = Object(thrown);
  const next = typeof digest === "string" && NEXT_REDIRECT.exec(digest);
  if (next) return redirect(Number(next[2]), next[1]);
  const isRedirect = Number.isInteger(status) && status >= 300 && status <= 308 && typeof location === "string";
  return isRedirect ? redirect(status, location) : undefined;
}

function redirect(status: number, location: string): Response {
  // A header can carry only some characters.
  const encoded = location.replace(/\p{Cs}/gu, "\uFFFD").replace(/[^ -~]+/g, encodeURIComponent);
  return new Response(null, { status, headers: { location: encoded } });
}
