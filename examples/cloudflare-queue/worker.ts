// A producer, a queue consumer and a cron trigger in one Worker.
import { Redis } from "@upstash/redis/cloudflare";
import { consumeBatch, type ConsumeOptions, defineJob, Locker, type QueueMessage, runTick, type Tick } from "edge-lock";

interface Env {
  UPSTASH_REDIS_REST_URL: string;
  UPSTASH_REDIS_REST_TOKEN: string;
  JOBS: ConsumeOptions["queue"];
}

/** These jobs only log their runs. A run that crashes or loses its lease is repeated, so make real work safe to repeat. */
function jobsOf(env: Env) {
  const redis = Redis.fromEnv(env, { signal: () => AbortSignal.timeout(5_000) });
  const locker = new Locker({ redis });
  const maxHold = 60_000; // A run that hangs must not keep its key for ever.
  return {
    sync: defineJob(locker, {
      name: "sync",
      unique: "until-done",
      rate: { limit: 1, per: 500 },
      retry: { retries: 5 },
      maxHold,
      run: ({ account }: { account: string }) => redis.rpush("synced", account),
    }),
    report: defineJob(locker, {
      name: "report",
      maxHold,
      run: ({ scheduledTime }: Tick) => redis.rpush("reports", scheduledTime),
    }),
  };
}

export default {
  async fetch(request: Request, env: Env): Promise<Response> {
    const account = new URL(request.url).searchParams.get("account");
    if (request.method !== "POST" || !account) return new Response("POST /?account=NAME", { status: 400 });
    const queued = await jobsOf(env).sync.enqueue({ account }, (job) => env.JOBS.send(job, { delaySeconds: 0 }));
    return Response.json({ queued });
  },

  async queue(batch: { messages: QueueMessage[] }, env: Env): Promise<void> {
    // Each message has a client and a Locker of its own, so a job can read what the last run on its key wrote.
    for (const message of batch.messages) {
      await consumeBatch({ messages: [message] }, { jobs: [jobsOf(env).sync], queue: env.JOBS });
    }
  },

  async scheduled(controller: Tick, env: Env): Promise<void> {
    await runTick(jobsOf(env).report, controller);
  },
};
