import { assertEquals } from "@std/assert";
import { Redis, type RedisConfigNodejs } from "@upstash/redis";
import { type RestProxy, startProxy } from "edge-lock/testing";
import { Locker, type LockerOptions, type LockEvent } from "../../mod.ts";
import { LOCK } from "../../src/generated/lock.ts";
import { commandStats } from "./command_stats.ts";
import { SCRIPTS } from "./scripts.ts";
import { until } from "./wait.ts";

export const hasRedisServer: boolean = (() => {
  try {
    return new Deno.Command("redis-server", { args: ["--version"] }).outputSync().success;
  } catch {
    return false;
  }
})();

export function clientOf(proxy: Pick<RestProxy, "url" | "token">, config?: Partial<RedisConfigNodejs>): Redis {
  return new Redis({ ...config, url: proxy.url, token: config?.token ?? proxy.token });
}

/** One way into a Redis: a proxy, and a Locker that records its events. */
export class World {
  readonly events: LockEvent[] = [];
  readonly redis: Redis;
  readonly locker: Locker;
  #others: World[] = [];

  constructor(readonly proxy: RestProxy) {
    this.redis = clientOf(proxy);
    this.locker = this.lockerWith({});
  }

  get env(): Record<string, string> {
    return { UPSTASH_REDIS_REST_URL: this.proxy.url, UPSTASH_REDIS_REST_TOKEN: this.proxy.token };
  }

  /** A Locker with a client of its own. */
  lockerWith(options: Partial<LockerOptions>, config?: Partial<RedisConfigNodejs>): Locker {
    return new Locker({ redis: clientOf(this.proxy, config), onEvent: (e) => void this.events.push(e), ...options });
  }

  /** A second proxy on the same Redis, with faults and counters of its own. */
  async another(): Promise<World> {
    const other = await startWorld(this.proxy.redisUrl);
    this.#others.push(other);
    return other;
  }

  seen(type: LockEvent["type"]): number {
    return this.events.filter((event) => event.type === type).length;
  }

  /** Inspects through a proxy of its own, so that it meets no fault and moves no counter. */
  async queued(key: string, count: number): Promise<void> {
    const { locker } = await (this.#observer ??= this.another());
    await until(async () => (await locker.inspect(key)).waiters.length === count);
  }
  #observer?: Promise<World>;

  /** Starts a waiter, and resolves once it is the `position`th in the queue. */
  async enqueue<T>(key: string, position: number, start: () => Promise<T>): Promise<{ result: Promise<T> }> {
    const result = start();
    result.catch(() => {});
    await this.queued(key, position);
    return { result };
  }

  async cost(work: () => Promise<unknown>): Promise<{ requests: number; bytes: number; billed: number }> {
    const [before, { billed }] = [this.proxy.traffic, await commandStats(this.proxy)];
    await work();
    const { requests, bytes } = this.proxy.traffic;
    const after = await commandStats(this.proxy);
    return { requests: requests - before.requests, bytes: bytes - before.bytes, billed: after.billed - billed };
  }

  /** Every test ends by checking that no stream is open, and that each key of ours expires. */
  async [Symbol.asyncDispose](): Promise<void> {
    try {
      for (const { proxy } of [this, ...this.#others]) await until(() => proxy.traffic.streams === 0);
      const names = await this.proxy.command("KEYS", "*#*") as string[];
      const lives = await Promise.all(names.map((name) => this.proxy.command("PTTL", name)));
      assertEquals(names.filter((_, i) => lives[i] === -1), [], "keys that never expire");
    } finally {
      for (const { proxy } of [...this.#others, this]) await proxy.close();
    }
  }
}

const usedUrls = new Set<string>();

/** Its Redis has the lock's script. No port is used twice, since the library remembers by URL what it has learned. */
export async function startWorld(redis?: string): Promise<World> {
  while (true) {
    const proxy = await startProxy({ redis });
    if (!usedUrls.has(proxy.url)) {
      usedUrls.add(proxy.url);
      await proxy.command("SCRIPT", "LOAD", SCRIPTS.get(LOCK.flaggedHash)!);
      return new World(proxy);
    }
    await proxy.close();
  }
}

/** A test with a Redis of its own. */
export function test(name: string, body: (world: World) => Promise<void>, { needsRedisServer = false } = {}): void {
  Deno.test(name, { ignore: needsRedisServer && !hasRedisServer }, async () => {
    await using world = await startWorld();
    await body(world);
  });
}
