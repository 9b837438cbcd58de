// Receives jobs from QStash. Enqueue one with:
//   email.enqueue(args, (body) => qstash.publishJSON({ url: "https://YOUR-APP/jobs", body }))
import { Client, Receiver } from "@upstash/qstash";
import { Redis } from "@upstash/redis";
import { Hono } from "hono";
import { defineJob, Locker, pushHandler } from "edge-lock";

const redis = Redis.fromEnv();

export const email = defineJob(new Locker({ redis }), {
  name: "email",
  rate: { limit: 2, per: 86_400_000, key: ({ to }) => to },
  retry: { delays: [10_000, 60_000] },
  run: ({ to, subject }: { to: string; subject: string }) => redis.rpush(`outbox:${to}`, subject),
});

const qstash = new Client({ token: Deno.env.get("QSTASH_TOKEN"), baseUrl: Deno.env.get("QSTASH_URL") });
const handler = pushHandler({
  jobs: [email],
  // Without this, each deferral would use one of QStash's retries, and a job whose retries ran out would be dropped.
  resend: (body, delay, c) => qstash.publishJSON({ url: c.req.url, body, delay }),
});

const receiver = new Receiver({
  currentSigningKey: Deno.env.get("QSTASH_CURRENT_SIGNING_KEY"),
  nextSigningKey: Deno.env.get("QSTASH_NEXT_SIGNING_KEY"),
});

export const app = new Hono().post("/jobs", async (c, next) => {
  const signed = { signature: c.req.header("Upstash-Signature") ?? "", body: await c.req.text(), url: c.req.url };
  const genuine = await receiver.verify(signed).catch(() => false);
  return genuine ? next() : c.text("bad signature", 401);
}, handler);

export default app;
