/// <reference lib="deno.unstable" />
import { Redis } from "@upstash/redis";
import { defineJob, Locker, runTick, type Tick } from "edge-lock";

Deno.cron("hourly report", "0 * * * *", async () => {
  // The lock and the data share a client of this run's own, so the job can read what the last run wrote.
  const redis = Redis.fromEnv({ signal: () => AbortSignal.timeout(5_000) });
  const report = defineJob(new Locker({ redis, prefix: Deno.env.get("LOCK_PREFIX") }), {
    name: "report",
    maxHold: 60_000, // A run that hangs must not block the later ones.
    // This only logs the run. One that crashes may be repeated, so save a real report under its `scheduledTime`.
    run: ({ scheduledTime }: Tick) => redis.rpush("reports", scheduledTime),
  });
  // `every` is the shortest gap between two ticks. For "0,30 9 * * *", it would be half an hour.
  await runTick(report, { every: 3_600_000 });
});
console.log("The report is scheduled.");
