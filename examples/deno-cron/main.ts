// Outside Deno Deploy, run it with --unstable-cron.
/// <reference lib="deno.unstable" />
import { Redis } from "@upstash/redis";
import { defineJob, Locker, runTick, type Tick } from "../../mod.ts";

const redis = Redis.fromEnv();
const report = defineJob(new Locker({ redis }), {
  name: "report",
  run: ({ scheduledTime }: Tick) => redis.rpush("reports", scheduledTime),
});

Deno.cron("hourly report", "0 * * * *", async () => {
  await runTick(report, { every: 3_600_000 });
});
