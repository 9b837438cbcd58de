// Receives jobs from QStash. Enqueue one with:
//   email.enqueue(args, (body) => qstash.publishJSON({ url: "https://YOUR-APP/jobs", body }))
import { Client, Receiver } from "@upstash/qstash";
import { Redis } from "@upstash/redis";
import { type Context, Hono } from "hono";
import { defineJob, Locker, pushHandler } from "edge-lock";

const database = { url: Deno.env.get("UPSTASH_REDIS_REST_URL"), token: Deno.env.get("UPSTASH_REDIS_REST_TOKEN") };

/** Each delivery has a client and a Locker of its own, so the job can read what the last run on its key wrote. */
function emailJob() {
  const redis = new Redis({ ...database, signal: () => AbortSignal.timeout(5_000) });
  return defineJob<{ to: string; subject: string }, number>(new Locker({ redis }), {
    name: "email",
    rate: { limit: 2, per: 86_400_000, key: ({ to }) => to },
    retry: { delays: [10_000, 60_000] },
    maxHold: 60_000, // A run that hangs must not keep its key for ever.
    // A run that crashes or loses its lease is repeated, with the same id. Give that to the mail provider as its
    // idempotency key.
    run: ({ to, subject }, { id }) => redis.rpush(`outbox:${to}`, { id, subject }),
  });
}

/** For enqueuing, which reads none of the app's data. */
export const email = emailJob();

const qstash = new Client({ token: Deno.env.get("QSTASH_TOKEN"), baseUrl: Deno.env.get("QSTASH_URL") });

function runJob(c: Context) {
  return pushHandler({
    jobs: [emailJob()],
    // Without this, each deferral would use one of QStash's retries, and a job whose retries ran out would be dropped.
    resend: (body, delay) => qstash.publishJSON({ url: c.req.url, body, delay }),
  })(c);
}

const receiver = new Receiver({
  currentSigningKey: Deno.env.get("QSTASH_CURRENT_SIGNING_KEY"),
  nextSigningKey: Deno.env.get("QSTASH_NEXT_SIGNING_KEY"),
});

export const app = new Hono().post("/jobs", async (c, next) => {
  const signed = { signature: c.req.header("Upstash-Signature") ?? "", body: await c.req.text(), url: c.req.url };
  const genuine = await receiver.verify(signed).catch(() => false);
  return genuine ? next() : c.text("bad signature", 401);
}, runJob);

export default app;
