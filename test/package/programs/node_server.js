import { once } from "node:events";
import process from "node:process";
import { serve } from "@hono/node-server";
import { Redis } from "@upstash/redis";
import { Hono } from "hono";
import { Locker, serialize } from "edge-lock";

const warnings = [];
process.on("warning", ({ message }) => warnings.push(message));
const events = new EventTarget();
const locker = new Locker({ redis: Redis.fromEnv(), onEvent: ({ type }) => events.dispatchEvent(new Event(type)) });

const { signal } = new AbortController();
await Promise.all(Array.from({ length: 30 }, () => locker.withLock("shared", () => {}, { signal })));

const served = [];
const app = new Hono().post("/:name", serialize({ locker, key: "k" }), async (c) => {
  served.push(`${c.req.param("name")}: ${await c.req.text().then(({ length }) => length, () => "unread")}`);
  return c.text("done");
});
const server = serve({ fetch: app.fetch, hostname: "127.0.0.1", port: 0 });
await once(server, "listening");
const send = (name, signal) =>
  fetch(`http://127.0.0.1:${server.address().port}/${name}`, { method: "POST", body: "x".repeat(2e6), signal });

const holder = await locker.acquire("k");
const leaving = new AbortController();
send("left", leaving.signal).catch(() => {});
await once(events, "queued");
const stayed = send("stayed");
await once(events, "queued");
leaving.abort();
await once(events, "cancelled", { signal: AbortSignal.timeout(10_000) });
await holder.release();
await stayed;
console.log(JSON.stringify({ warnings, served }));
process.exit(0);
