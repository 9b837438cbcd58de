import { Redis } from "ioredis";
import { Mutex } from "npm:redis-semaphore@5.8.0";
import Redlock from "npm:redlock@5.0.0-beta.2";
import { fromIoredis } from "edge-lock/tcp";
import { Locker } from "../mod.ts";
import type { Client } from "./contenders.ts";
import { comparison } from "./report.ts";
import { startRig } from "./rig.ts";
import { contended, type Figures, freeKey, handOver, quantile, roundTrip } from "./workloads.ts";

const LIBRARIES: Record<string, (redis: Redis) => Client["lock"]> = {
  "edge-lock": (redis) => {
    const locker = new Locker({ redis: fromIoredis(redis), wait: Infinity });
    return (key) => locker.acquire(key).then((lease) => () => lease.release());
  },
  "redis-semaphore": (redis) => (key) => {
    const mutex = new Mutex(redis as never, key, { acquireTimeout: Infinity });
    return mutex.acquire().then(() => () => mutex.release());
  },
  "redlock": (redis) => {
    const redlock = new Redlock([redis as never], { retryCount: -1, retryDelay: 10, retryJitter: 5 });
    return (key) =>
      redlock.acquire([key], 10_000).then((lock: { release(): Promise<unknown> }) => () => lock.release());
  },
};

async function compare(delay: number): Promise<string> {
  await using rig = await startRig(delay);
  // Even with no delay the relay takes time, which would hide the libraries' own.
  const port = delay ? rig.tcp : Number((await rig.command("CONFIG", "GET", "port") as string[])[1]);
  const connect = (name: string) => async (): Promise<Client> => {
    const redis = new Redis(port, "127.0.0.1");
    const lock = LIBRARIES[name](redis);
    await (await lock(crypto.randomUUID()))();
    return { lock, ping: () => redis.ping(), [Symbol.dispose]: () => redis.disconnect() };
  };

  const names = Object.keys(LIBRARIES);
  // Rates are taken in turns, after one turn to warm up, and the median is kept.
  const turns: Figures[][] = [];
  while (turns.length < (delay ? 2 : 6)) {
    turns.push(await Array.fromAsync(names, (name) => freeKey(rig, connect(name), 400)));
  }
  const rtt = await roundTrip(connect(names[0]));
  const figures: Record<string, Figures> = {};
  for (const [i, name] of names.entries()) {
    console.error(`${delay} ms: ${name}`);
    const freeRate = quantile(turns.slice(1).map((turn) => turn[i].freeRate), 0.5);
    const { handOverMs, handOver: trips } = await handOver(connect(name), rtt, 11);
    const { hotRate, hotWait, hotBilled } = await contended(rig, connect(name), rtt, delay ? 7_000 : 2_000);
    figures[name] = { freeRate, handOverMs, ...delay && { handOver: trips }, hotRate, hotWait, hotBilled };
  }
  return comparison(figures);
}

/** edge-lock over TCP, beside the locks that are made for it. */
export async function tcp(): Promise<string> {
  return [
    "Each library has the same ioredis client and a 10 s lease, and the peers retry every 10 ms. " +
    "The 32 clients hold one key for 10 ms each, over 7 s with the delay and 2 s without. " +
    "**Bold** marks where a peer is better.",
    "With 20 ms added to the round trip:",
    await compare(20),
    "With no delay added:",
    await compare(0),
  ].join("\n\n");
}
