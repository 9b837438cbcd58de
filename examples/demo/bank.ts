// One instance of the bank. The demo starts two, and reads each one's address from its first line.
import { Redis } from "@upstash/redis";
import { type Context, Hono } from "hono";
import { idempotent, type Lease, Locker, serialize } from "edge-lock";

type App = { Variables: { redis: Redis; lease?: Lease } };

const locker = (c: Context) => new Locker({ redis: c.var.redis });

async function withdraw(c: Context<App>) {
  const { redis, lease } = c.var;
  const entered = Date.now();
  const key = `edge-lock-demo:${c.req.param("id")}`;
  const balance = Number(await redis.get(key));
  await new Promise((resolve) => setTimeout(resolve, 40)); // Stands for a call to a payment provider.
  lease?.throwIfLost();
  await redis.set(key, balance - Number(c.req.query("amount")), { px: 60_000 });
  return c.json({ entered, left: Date.now() });
}

/** A real charge would also give its provider an idempotency key, in case this process dies before it answers. */
async function charge(c: Context) {
  await new Promise((resolve) => setTimeout(resolve, 40));
  return c.json({ receipt: crypto.randomUUID().slice(0, 8) }, 201);
}

const app = new Hono<App>()
  .use((c, next) => {
    // The lock and the balance share a client of this request's own, so it reads what the last holder wrote.
    c.set("redis", Redis.fromEnv({ signal: () => AbortSignal.timeout(5_000) }));
    return next();
  })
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
