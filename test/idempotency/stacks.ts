// Ordinary apps, made up at random: middleware in any order around `idempotent`, and a handler that ends in some way.
// Deno has to know each version at the start: if it resolves one later, it loses packages that other tests need.
import "npm:hono@4.0.0";
import "npm:hono@4.10.0";
import "npm:hono@^4.13.0";
import "npm:hono@^5.0.0";
import * as wrappers from "edge-lock/fetch";
import type { Context, ErrorHandler, MiddlewareHandler } from "hono";
import { idempotent, type Locker, serialize } from "../../mod.ts";
import type { Random } from "../support/random.ts";
import { sleep, times } from "../support/wait.ts";

export const TIMEOUT = 300;
export const TEXT = "charged ".repeat(200);

const MODULES = ["compress", "cors", "etag", "http-exception", "secure-headers", "streaming", "validator"];

export type Kit = Awaited<ReturnType<typeof loadHono>>;

export async function loadHono(version: string) {
  const paths = ["", ...MODULES.map((name) => `/${name}`)].map((path) => version + path);
  // The oldest Hono has no timeout() of its own.
  paths.push(`${version === "4.0.0" ? "4.10.0" : version}/timeout`);
  const modules = await Array.fromAsync(paths, (path) => import(`npm:hono@${path}`));
  return Object.assign({}, ...modules) as
    & typeof import("hono")
    & typeof import("hono/compress")
    & typeof import("hono/cors")
    & typeof import("hono/etag")
    & typeof import("hono/http-exception")
    & typeof import("hono/secure-headers")
    & typeof import("hono/streaming")
    & typeof import("hono/timeout")
    & typeof import("hono/validator");
}

const MIDDLEWARE = {
  "compress": (kit) => kit.compress(),
  "cors": (kit) => kit.cors(),
  "etag": (kit) => kit.etag(),
  "secureHeaders": (kit) => kit.secureHeaders(),
  "validator": (kit) => kit.validator("json", (body) => body),
  "passes on": () => (_, next) => next(),
  "waits before": () => (_, next) => sleep(30).then(next),
  "waits after": () => (_, next) => next().then(() => sleep(50)),
  "stamps": () => (c, next) => next().then(() => c.header("X-Stamp", `${c.res.status}`)),
  "reports errors": () => async (c, next) => {
    await next();
    await sleep(50);
    if (c.error && c.res.status >= 400) c.res = c.text("reported", c.res.status as 500);
  },
} satisfies Record<string, (kit: Kit) => MiddlewareHandler>;

const TIMEOUTS = {
  "timeout": (kit) => kit.timeout(TIMEOUT),
  "timeout 408": (kit) => kit.timeout(TIMEOUT, () => new kit.HTTPException(408)),
  "timeout 500": (kit) => kit.timeout(TIMEOUT, () => new kit.HTTPException(500)),
  "timeout 429": (kit) => kit.timeout(TIMEOUT, () => new kit.HTTPException(429)),
  "timeout that returns": () => (c, next) => {
    const rest = next();
    return Promise.race([rest, sleep(TIMEOUT).then(() => c.text("too slow", 503))]);
  },
} satisfies Record<string, (kit: Kit) => MiddlewareHandler>;

const statusOf = (error: Error) => (Object(error).status ?? 500) as 500;

const ON_ERROR = {
  "c.text": (error, c) => c.text("failed", statusOf(error)),
  "c.status": (error, c) => (c.status(statusOf(error)), c.header("X-Failed", "1"), c.json({ failed: TEXT })),
  "async": (error, c) => sleep(60).then(() => c.text("failed", statusOf(error))),
  "plain": (error) => new Response("failed", { status: statusOf(error) }),
} satisfies Record<string, ErrorHandler>;

interface Ending {
  /** The status and the body or `Location` of a success. */
  gives?: string;
  /** It is not made with `c.json` or the like, or it is a stream, so nothing can replay it after a timeout. */
  isUnseen?: boolean;
  /** It could be a timeout's error. */
  isDoubtful?: boolean;
  needsHono?: boolean;
  end(c: Context, kit: Kit): Response | Promise<Response>;
}

const fail = (error: Error) => Promise.reject<Response>(error);
const words = () =>
  ReadableStream.from(async function* () {
    for (const word of ["a", "b"]) yield await sleep(100).then(() => new TextEncoder().encode(word));
  }());

export const ENDINGS: Record<string, Ending> = {
  "c.json": { gives: `200 "${TEXT}"`, needsHono: true, end: (c) => c.json(TEXT) },
  "c.text": { gives: `201 ${TEXT}`, needsHono: true, end: (c) => (c.header("X-Order", "1"), c.text(TEXT, 201)) },
  "c.status": { gives: "202 a", needsHono: true, end: (c) => (c.status(202), c.html(Promise.resolve("a"))) },
  "c.redirect": { gives: "303 /orders/1", needsHono: true, end: (c) => c.redirect("/orders/1", 303) },
  "streamText": {
    gives: "200 ab",
    isUnseen: true,
    needsHono: true,
    end: (c, kit) =>
      kit.streamText(c, (body) => body.write("a").then(() => sleep(100)).then(() => void body.write("b"))),
  },
  "Response": { gives: `200 "${TEXT}"`, isUnseen: true, end: () => Response.json(TEXT) },
  "redirect": {
    gives: "303 /a",
    isUnseen: true,
    end: () => new Response(null, { status: 303, headers: { Location: "/a" } }),
  },
  "stream": {
    gives: "200 ab",
    isUnseen: true,
    end: () => new Response(words(), { headers: { "Content-Type": "text/plain" } }),
  },
  "returns 402": { needsHono: true, end: (c) => c.json("no funds", 402) },
  "returns 503": { needsHono: true, end: (c) => c.text("down", 503) },
  "plain 500": { isUnseen: true, end: () => new Response("bug", { status: 500 }) },
  "throws": { end: () => fail(new Error("bug")) },
  "throws TypeError": { end: () => fail(new TypeError("fetch failed")) },
  "throws 403": { needsHono: true, end: (_, kit) => fail(new kit.HTTPException(403)) },
  "throws 502": { isDoubtful: true, needsHono: true, end: (_, kit) => fail(new kit.HTTPException(502)) },
  "throws 504": { isDoubtful: true, needsHono: true, end: (_, kit) => fail(new kit.HTTPException(504)) },
  "throws 503": { isDoubtful: true, needsHono: true, end: (_, kit) => fail(new kit.HTTPException(503)) },
};

/** One app. It is plain data, so that a failure can show it. */
export interface Stack {
  layers: string[];
  /** The layers from here on, and the handler, are in a sub-app. */
  subApp?: { from: number; onError?: keyof typeof ON_ERROR };
  onError: keyof typeof ON_ERROR;
  ending: string;
  /** How long the handler's first run takes. */
  takes: number;
  /** `serialize` finds its key taken, and `store` takes any response. */
  isBusy: boolean;
}

const namesIn = <T extends object>(table: T) => Object.keys(table) as (keyof T & string)[];

export function makeUp({ pick, below, chance }: Random, hasHono: boolean): Stack {
  const pool = hasHono ? namesIn(MIDDLEWARE) : ["waits before", "waits after", "copies"];
  const layers: string[] = [...new Set(times(below(6), () => pick(pool)))];
  const insert = (name: string, before = layers.length) => layers.splice(below(before + 1), 0, name);
  for (const _ of times(chance(0.2) ? 2 : 1, String)) insert("idempotent");
  if (chance(0.4)) insert("serialize");
  if (chance(0.7)) {
    const name = hasHono && chance(0.6) ? pick(namesIn(TIMEOUTS)) : "timeout";
    // After the guard, these cannot be told from a handler that has failed.
    insert(name, !hasHono || /429|returns/.test(name) || chance(0.5) ? layers.indexOf("idempotent") : layers.length);
  }
  const subApp = { from: below(layers.length + 1), onError: chance(0.6) ? pick(namesIn(ON_ERROR)) : undefined };
  return {
    layers,
    subApp: hasHono && chance(0.4) ? subApp : undefined,
    onError: pick(namesIn(ON_ERROR)),
    ending: pick(namesIn(ENDINGS).filter((name) => hasHono || !ENDINGS[name].needsHono)),
    // Never in the timeout's own millisecond, when a plain Response can go unnoticed, as the manual says.
    takes: pick([0, 20, 203 + 10 * below(15), 800, 800]),
    isBusy: layers.includes("serialize") && chance(0.25),
  };
}

type Handler = (c: Context) => Promise<Response>;
export type App = (request: Request) => Response | Promise<Response>;

function optionsOf({ isBusy }: Stack, locker: Locker, key: string) {
  return {
    idempotent: { locker, scope: key, store: isBusy ? () => true : undefined },
    serialize: { locker, key, wait: 500 },
  };
}

export function honoApp(stack: Stack, kit: Kit, locker: Locker, key: string, handler: Handler): App {
  const options = optionsOf(stack, locker, key);
  const make: Record<string, (kit: Kit) => unknown> = {
    ...MIDDLEWARE,
    ...TIMEOUTS,
    idempotent: () => idempotent(options.idempotent),
    serialize: () => serialize(options.serialize),
  };
  const [app, sub] = [new kit.Hono().onError(ON_ERROR[stack.onError]), new kit.Hono()];
  const { from = Infinity, onError } = stack.subApp ?? {};
  if (onError) sub.onError(ON_ERROR[onError]);
  for (const [i, name] of stack.layers.entries()) (i < from ? app : sub).use("*", make[name](kit) as MiddlewareHandler);
  return (stack.subApp ? app.route("/", sub.post("/", handler)) : app.post("/", handler)).fetch;
}

export function fetchApp(stack: Stack, locker: Locker, key: string, handler: Handler): App {
  const options = optionsOf(stack, locker, key);
  type Inner = (request: Request) => Promise<Response>;
  const wrap: Record<string, (inner: Inner) => Inner> = {
    "idempotent": (inner) => wrappers.idempotent(options.idempotent, inner),
    "serialize": (inner) => wrappers.serialize(options.serialize, inner),
    "timeout": (inner) => (request) =>
      Promise.race([inner(request), sleep(TIMEOUT).then(() => new Response("", { status: 504 }))]),
    "waits before": (inner) => (request) => sleep(30).then(() => inner(request)),
    "waits after": (inner) => (request) => inner(request).finally(() => sleep(50)),
    "copies": (inner) => (request) => inner(request).then((response) => new Response(response.body, response)),
  };
  const app = stack.layers.reduceRight<Inner>((inner, name) => wrap[name](inner), () => handler(undefined as never));
  return (request) => app(request).catch(() => new Response("failed", { status: 500 }));
}
