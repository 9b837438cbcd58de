// One instance of the bank. The demo starts two, and reads each one's address from its first line.
import { Redis } from "@upstash/redis";
import { type Context, Hono } from "hono";
import { idempotent, Locker, serialize } from "edge-lock";

const redis = Redis.fromEnv();
const locker = new Locker({ redis });

async function withdraw(c: Context) {
  const entered = Date.now();
  const key = `edge-lock-demo:${c.req.param("id")}`;
  const balance = Number(await redis.get(key));
  await new Promise((resolve) => setTimeout(resolve, 40)); // Stands for a call to a payment provider.
  await redis.set(key, balance - Number(c.req.query("amount")), { px: 60_000 });
  return c.json({ entered, left: Date.now() });
}

async function charge(c: Context) {
  await new Promise((resolve) => setTimeout(resolve, 40));
  return c.json({ receipt: crypto.randomUUID().slice(0, 8) }, 201);
}

const app = new Hono()
  .post("/unlocked/:id", withdraw)
  .post("/locked/:id", serialize({ locker, key: (c) => `demo:${c.req.param("id")}` }), withdraw)
  .post("/payments", idempotent({ locker, scope: "demo", wait: 5_000, keep: 60_000 }), charge);

Deno.serve(
  { hostname: "127.0.0.1", port: 0, onListen: ({ port }) => console.log(`http://127.0.0.1:${port}`) },
  app.fetch,
);

// Standard input closes when the demo ends, however it ends.
await Deno.stdin.readable.pipeTo(new WritableStream());
Deno.exit();
