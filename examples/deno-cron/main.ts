/// <reference lib="deno.unstable" />
import { Redis } from "@upstash/redis";
import { defineJob, Locker, runTick, type Tick } from "edge-lock";

const redis = Redis.fromEnv();
const report = defineJob(new Locker({ redis, prefix: Deno.env.get("LOCK_PREFIX") }), {
  name: "report",
  run: ({ scheduledTime }: Tick) => redis.rpush("reports", scheduledTime),
});

Deno.cron("hourly report", "0 * * * *", async () => {
  // `every` is the shortest gap between two ticks. For "0,30 9 * * *", it would be half an hour.
  await runTick(report, { every: 3_600_000 });
});
console.log("The report is scheduled.");
