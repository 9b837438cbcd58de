import { Redis } from "@upstash/redis/cloudflare";
import { Hono } from "hono";
import { Locker, serialize } from "edge-lock";

type App = { Bindings: { UPSTASH_REDIS_REST_URL: string; UPSTASH_REDIS_REST_TOKEN: string } };

const app = new Hono<App>();

app.post(
  "/counters/:id",
  serialize<App>({
    locker: (c) => new Locker({ redis: Redis.fromEnv(c.env) }),
    key: (c) => `counter:${c.req.param("id")}`,
    wait: 60_000,
  }),
  async (c) => {
    const redis = Redis.fromEnv(c.env);
    const count = (await redis.get<number>(c.req.path) ?? 0) + 1;
    c.var.lease.throwIfLost();
    await redis.set(c.req.path, count);
    return c.json({ count, fence: c.var.lease.fence });
  },
);

export default app;
