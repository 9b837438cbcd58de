// The same app as a Cloudflare Worker. It needs the `enable_request_signal` flag to notice a client that hangs up.
import { Redis } from "@upstash/redis/cloudflare";
import type { ExecutionContext } from "hono";
import { chatApp } from "./app.ts";

type Env = { UPSTASH_REDIS_REST_URL: string; UPSTASH_REDIS_REST_TOKEN: string };

export default {
  fetch: (request: Request, env: Env, context: ExecutionContext) =>
    chatApp(() => Redis.fromEnv(env, { signal: () => AbortSignal.timeout(5_000) })).fetch(request, env, context),
};
