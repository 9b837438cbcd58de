import { Redis } from "@upstash/redis/cloudflare";
import { Hono } from "hono";
import { Locker, serialize } from "edge-lock";

type App = {
  Bindings: { UPSTASH_REDIS_REST_URL: string; UPSTASH_REDIS_REST_TOKEN: string };
  Variables: { redis: Redis };
};

const app = new Hono<App>();

// The lock and the data share a client of this request's own, so the handler reads what the last holder wrote.
app.use((c, next) => {
  c.set("redis", Redis.fromEnv(c.env, { signal: () => AbortSignal.timeout(5_000) }));
  return next();
});

app.post(
  "/counters/:id",
  serialize<App>({
    locker: (c) => new Locker({ redis: c.var.redis }),
    key: (c) => `counter:${c.req.param("id")}`,
    wait: 60_000,
  }),
  async (c) => {
    const { redis, lease } = c.var;
    const count = (await redis.get<number>(c.req.path) ?? 0) + 1;
    lease.throwIfLost();
    await redis.set(c.req.path, count);
    return c.json({ count, fence: lease.fence });
  },
);

export default app;
