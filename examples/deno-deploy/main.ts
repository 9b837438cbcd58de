// Set UPSTASH_REDIS_REST_URL and UPSTASH_REDIS_REST_TOKEN in the project's environment.
import { Redis } from "@upstash/redis";
import { Hono } from "hono";
import { Locker, serialize } from "edge-lock";

type App = { Variables: { redis: Redis } };

const app = new Hono<App>();

// The lock and the data share a client of this request's own, so the handler reads what the last holder wrote.
app.use((c, next) => {
  c.set("redis", Redis.fromEnv({ signal: () => AbortSignal.timeout(5_000) }));
  return next();
});

const oneAtATime = serialize<App>({
  locker: (c) => new Locker({ redis: c.var.redis, wait: 60_000 }),
  key: (c) => `counter:${c.req.param("id")}`,
});

app.post("/counters/:id", oneAtATime, async (c) => {
  const { redis, lease } = c.var;
  const before = await redis.get<number>(c.req.path) ?? 0;
  lease.throwIfLost();
  await redis.set(c.req.path, before + 1);
  return c.json({ count: before + 1, fence: lease.fence });
});

const local = { hostname: "127.0.0.1", port: Number(Deno.env.get("PORT") ?? 8000) };
const { addr } = Deno.serve(Deno.env.has("DENO_DEPLOYMENT_ID") ? {} : local, app.fetch);
console.log(`Try: curl -X POST http://127.0.0.1:${addr.port}/counters/a`);
