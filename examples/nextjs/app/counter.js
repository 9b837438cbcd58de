import { Redis } from "@upstash/redis";
import { Locker } from "edge-lock";

/** Call it for each request. The lock and the data then share a client, which reads what the last holder wrote. */
export function connect() {
  const redis = Redis.fromEnv({ signal: () => AbortSignal.timeout(5_000) });
  return { redis, locker: new Locker({ redis, maxHold: 60_000 }) };
}

/** Reads, waits and writes, so two calls at once would lose an update. */
export async function count(redis, lease) {
  // Next.js may cache a plain read. A script with the lease's fence in it is never the same request twice.
  const before = await redis.eval("return redis.call('GET', KEYS[1])", ["counter"], [lease.fence]) ?? 0;
  await new Promise((resolve) => setTimeout(resolve, 100));
  lease.throwIfLost();
  await redis.set("counter", before + 1);
  return before + 1;
}
