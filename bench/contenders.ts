import { Redis } from "@upstash/redis";
import { Redis as TcpRedis } from "ioredis";
import { Lock } from "npm:@upstash/lock@0.2.1";
import { Mutex } from "npm:redis-semaphore@5.8.0";
import { Locker } from "../mod.ts";
import type { Rig } from "./rig.ts";

/** One client of one library, with a connection of its own. */
export interface Client extends Disposable {
  /** Waits without limit, and gives the release. */
  lock(key: string): Promise<() => Promise<unknown>>;
  ping(): Promise<unknown>;
}

function overRest(
  { url, token }: Rig,
  lockWith: (redis: Redis) => Client["lock"],
  readYourWrites = true,
): Promise<Client> {
  const redis = new Redis({ url, token, readYourWrites });
  return Promise.resolve({ lock: lockWith(redis), ping: () => redis.ping(), [Symbol.dispose]() {} });
}

const edgeLock = (readYourWrites: boolean) => (rig: Rig) =>
  overRest(rig, (redis) => {
    const locker = new Locker({ redis, wait: Infinity });
    return (key) => locker.acquire(key).then((lease) => () => lease.release());
  }, readYourWrites);

const upstashLock = (delay: number) => (rig: Rig) =>
  overRest(rig, (redis) => async (id) => {
    const lock = new Lock({ id, redis: redis as never, retry: { attempts: Infinity, delay } });
    await lock.acquire();
    return () => lock.release();
  });

/** All with a 10 s lease, which is each one's default. */
export const CONTENDERS: Record<string, (rig: Rig) => Promise<Client>> = {
  "edge-lock": edgeLock(true),
  "edge-lock, no sync token": edgeLock(false),
  "@upstash/lock": upstashLock(100),
  "@upstash/lock, 10 ms": upstashLock(10),
  "redis-semaphore (TCP)": async ({ tcp }) => {
    const redis = new TcpRedis(tcp, "127.0.0.1");
    await redis.ping();
    return {
      async lock(key) {
        const mutex = new Mutex(redis as never, key, { acquireTimeout: Infinity });
        await mutex.acquire();
        return () => mutex.release();
      },
      ping: () => redis.ping(),
      [Symbol.dispose]: () => redis.disconnect(),
    };
  },
};
