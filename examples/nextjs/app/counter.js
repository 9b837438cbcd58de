import { Redis } from "@upstash/redis";
import { Locker } from "edge-lock";

export const redis = Redis.fromEnv();
export const locker = new Locker({ redis });

/** Reads, waits and writes, so two calls at once would lose an update. */
export async function count(lease) {
  // Next.js may cache a plain read. A script with the lease's fence in it is never the same request twice.
  const before = await redis.eval("return redis.call('GET', KEYS[1])", ["counter"], [lease.fence]) ?? 0;
  await new Promise((resolve) => setTimeout(resolve, 100));
  lease.throwIfLost();
  await redis.set("counter", before + 1);
  return before + 1;
}
