// Set UPSTASH_REDIS_REST_URL and UPSTASH_REDIS_REST_TOKEN in the project's environment.
import { Redis } from "@upstash/redis";
import { Hono } from "hono";
import { Locker, serialize } from "edge-lock";

const redis = Redis.fromEnv();
const oneAtATime = serialize({
  locker: new Locker({ redis, wait: 60_000 }),
  key: (c) => `counter:${c.req.param("id")}`,
});

const app = new Hono().post("/counters/:id", oneAtATime, async (c) => {
  const before = await redis.get<number>(c.req.path) ?? 0;
  c.var.lease.throwIfLost();
  await redis.set(c.req.path, before + 1);
  return c.json({ count: before + 1, fence: c.var.lease.fence });
});

const local = { hostname: "127.0.0.1", port: Number(Deno.env.get("PORT") ?? 8000) };
const { addr } = Deno.serve(Deno.env.has("DENO_DEPLOYMENT_ID") ? {} : local, app.fetch);
console.log(`Try: curl -X POST http://127.0.0.1:${addr.port}/counters/a`);
