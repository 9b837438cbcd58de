// Serves each case under each wrapping. The URL names the case and a header the wrapping, so that the URLs are the same.
import { Redis } from "@upstash/redis/cloudflare";
import * as middleware from "edge-lock";
import * as wrappers from "edge-lock/fetch";
import { Hono } from "hono";
import { streamText } from "hono/streaming";
import { timeout } from "hono/timeout";
import { FETCH_CASES, HONO_CASES } from "./cases.js";

const WRAPPINGS = {
  "bare": [],
  "serialize": ["serialize"],
  "idempotent": ["idempotent"],
  "both": ["idempotent", "serialize"],
  "both, with options that read": ["serialize", "idempotent"],
};

/** What each handler saw, once for each run. */
const seen = {};

function note(id, request) {
  const headers = [...request.headers].filter(([name]) => name !== "x-wrapping" && !/^(cf|mf)-/.test(name));
  (seen[id] ??= []).push({ method: request.method, url: request.url, headers, bodyUsed: request.bodyUsed });
}

function optionsFor(guard, wrapping, id, locker, readBody) {
  const reads = wrapping.includes("read");
  const readThen = (value) => (argument) => readBody(argument).then(() => value, () => value);
  if (guard === "serialize") return { locker, key: reads ? readThen(id) : id };
  const store = async (response) => (response.status === 204 || await response.arrayBuffer(), response.status < 400);
  return reads ? { locker, scope: readThen(id), key: () => "k", fingerprint: true, store } : { locker, scope: id };
}

function honoApp({ handler, before, after }, wrapping, id, locker) {
  const app = new Hono().onError((error, c) => error.getResponse?.() ?? c.text(error.message, 500));
  const read = (c) => c.req.raw.bodyUsed ? Promise.resolve() : c.req.text();
  const guards = WRAPPINGS[wrapping].map((guard) => middleware[guard](optionsFor(guard, wrapping, id, locker, read)));
  const chain = [before?.(app), ...guards, after?.(app), (c) => (note(id, c.req.raw), handler(c))];
  return app.all("/:form/:name", ...chain.filter(Boolean)).fetch;
}

/** A framework in the manner of SvelteKit and React Router. */
function eventApp({ handler }, wrapping, id, locker) {
  const read = ({ request }) => request.text();
  const guarded = WRAPPINGS[wrapping].reduceRight(
    (inner, guard) => wrappers[guard](optionsFor(guard, wrapping, id, locker, read), inner),
    (event) => (note(id, event.request), handler(event)),
  );
  return async (request, _env, ctx) => {
    try {
      const result = await guarded({ request, params: {}, platform: { ctx } });
      return result instanceof Response ? result : Response.json({ data: result });
    } catch (thrown) {
      if (thrown instanceof Response) return thrown;
      if (thrown.location) return new Response(null, { status: thrown.status, headers: { location: thrown.location } });
      return new Response(thrown.message, { status: 500 });
    }
  };
}

/** For clients that hang up, or are answered early. */
function leavingApp(locker) {
  const interruptible = middleware.serialize({ locker, key: "left", interruptible: true });
  const once = middleware.idempotent({ locker, scope: "late" });
  const inTurn = middleware.serialize({ locker, key: (c) => c.req.url, serverTiming: true });
  const stamp = (c, next) => next().then(() => c.header("X-Stamp", "1"));
  // It answers as soon as the handler has started, however slow the machine is.
  const hurry = (c, next) => {
    const started = new Promise((resolve) => c.set("start", resolve));
    const rest = next();
    return Promise.race([rest, started.then(() => timeout(20)(c, () => rest))]).then(() => {});
  };
  return new Hono()
    .onError((error, c) => c.body(new Blob([error.message]).stream(), error.status ?? 500))
    .use("/leave/late/*", hurry, once).use("/leave/late/stamped", stamp)
    .post("/leave/late/*", inTurn, async (c) => {
      c.var.start();
      (seen.late ??= []).push("started");
      await new Promise((resolve) => setTimeout(resolve, 300));
      return c.req.query("plain") ? Response.json("late") : c.json("late");
    })
    .post("/leave/stream", middleware.idempotent({ locker, scope: "left" }), (c) =>
      streamText(c, async (body) => {
        for (const word of ["1", "2", "3", "4", "5"]) await body.write(word).then(() => body.sleep(100));
      }))
    .post("/leave/handler", interruptible, async (c) => {
      const { signal } = c.var.lease;
      seen.leaving = ["started"];
      await new Promise((resolve) => signal.addEventListener("abort", resolve));
      seen.leaving.push(signal.reason.reason);
      return c.text("");
    }).fetch;
}

/** `store` is `{ url, token }`. */
export function answer(store, request, env, ctx) {
  const [, form, index] = new URL(request.url).pathname.split("/");
  if (form === "seen") return Response.json(seen);
  const locker = new middleware.Locker({ redis: new Redis({ url: store.url, token: store.token }) });
  if (form === "leave") return leavingApp(locker)(request, env, ctx);
  const wrapping = request.headers.get("x-wrapping");
  const [make, cases] = form === "hono" ? [honoApp, HONO_CASES] : [eventApp, FETCH_CASES];
  return make(cases[index], wrapping, `${form}/${index} ${wrapping}`, locker)(request, env, ctx);
}
