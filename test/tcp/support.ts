import { Redis } from "ioredis";
import { createClient } from "redis";
import { fromIoredis, fromNodeRedis } from "edge-lock/tcp";
import { Locker, type LockerOptions, type RedisClient } from "../../mod.ts";
import { times, until } from "../support/wait.ts";
import { hasRedisServer, startWorld, type World } from "../support/world.ts";
import { Relay } from "./relay.ts";

/** A user's client, connected, and its adapter. */
export interface Opened<Client = unknown> {
  client: Client;
  redis: RedisClient;
  adaptAgain(): RedisClient;
  close(): unknown;
}

export type Library<Client = unknown> = (url: string, settings?: object) => Promise<Opened<Client>>;

export const ioredisOf = (module: unknown): Library<Redis> => (url, settings) => {
  const client = new (module as typeof Redis)(url, { retryStrategy: () => 10, ...settings }).on("error", () => {});
  const adaptAgain = () => fromIoredis(client);
  return Promise.resolve({ client, redis: adaptAgain(), adaptAgain, close: () => client.disconnect() });
};

export const nodeRedisOf = (create: unknown): Library<ReturnType<typeof createClient>> => async (url, settings) => {
  const client = (create as typeof createClient)({ url, socket: { reconnectStrategy: () => 10 }, ...settings });
  await client.on("error", () => {}).connect();
  const adaptAgain = () => fromNodeRedis(client);
  return { client, redis: adaptAgain(), adaptAgain, close: () => client.isOpen && client.disconnect() } as never;
};

export const ioredis = ioredisOf(Redis);
export const nodeRedis = nodeRedisOf(createClient);

/** A real Redis, which `world` reaches over REST, and the clients that a test opens through `relay`. */
export class Site {
  constructor(readonly world: World, readonly relay: Relay, private stack: AsyncDisposableStack) {}

  async open<Client>(library: Library<Client>, settings?: object, options?: Partial<LockerOptions>) {
    const opened = await library(this.relay.url, settings);
    this.stack.defer(async () => void await opened.close());
    return { ...opened, locker: new Locker({ redis: opened.redis, ...options }) };
  }

  /** Resolves when so many channels have a listener. */
  async subscribed(count: number): Promise<void> {
    const channels = () => this.world.proxy.command("PUBSUB", "CHANNELS", "edge-lock:*") as Promise<string[]>;
    await until(async () => (await channels()).length === count);
  }

  /** Fails unless `locker` can enter on a wake-up alone: its own connection is stalled by the time of the release. */
  async assertPushed(locker: Locker, holder = this.world.locker): Promise<void> {
    const [key, mark] = times(2, () => crypto.randomUUID());
    const held = await holder.acquire(key);
    await this.subscribed(0);
    const waiter = locker.acquire(key, { wait: 5_000, meta: mark });
    await this.subscribed(1);
    const replies = this.relay.carrying(mark).holdReplies();
    const released = held.release();
    const lease = await waiter.finally(replies[Symbol.dispose]);
    await Promise.all([released, lease.release()]);
  }
}

export async function withSite(body: (site: Site) => Promise<void>): Promise<void> {
  await using stack = new AsyncDisposableStack();
  const world = stack.use(await startWorld());
  await body(new Site(world, stack.use(await Relay.to(world.proxy.redisUrl)), stack));
}

export function tcpTest(name: string, body: (site: Site, t: Deno.TestContext) => Promise<void>): void {
  Deno.test(name, { ignore: !hasRedisServer }, (t) => withSite((site) => body(site, t)));
}

/** Each Locker adds to a counter `turns` times, by a read and a later write. Gives the total. */
export async function countUnder(lockers: Locker[], turns: number): Promise<number> {
  let total = 0;
  let lastFence = 0;
  const add = (locker: Locker) =>
    locker.withLock("counter", async ({ fence }) => {
      const read = total;
      if (fence <= lastFence) throw new Error(`the fence went from ${lastFence} to ${fence}`);
      lastFence = fence;
      await new Promise((resolve) => setTimeout(resolve, 1));
      total = read + 1;
    });
  await Promise.all(lockers.map((locker) => Array.fromAsync(times(turns, () => locker), add)));
  return total;
}
