import type { RedisClient } from "../redis/client.ts";
import { expect } from "../support/check.ts";
import { ignore } from "../support/time.ts";
import { adapt, type Command, type Emitter, refuse, refuseCluster } from "./adapter.ts";
import type { OpenConnection } from "./subscriber.ts";

/** An ioredis client, of version 4 or later. The type names little, so that every version fits it. */
export interface IoredisClient {
  /** Tells it from other libraries' clients. */
  defineCommand(...args: never[]): unknown;
}

/** The part of such a client that is used here. Importing its types would fail where only node-redis is installed. */
interface Client extends IoredisClient, Emitter, Record<Command, (args: string[]) => Promise<unknown>> {
  options: {
    keyPrefix?: unknown;
    host?: string;
    db?: number;
    enableAutoPipelining?: boolean;
    autoPipeliningIgnoredCommands?: string[];
  };
  status: string;
  stream?: { unref(): void };
  duplicate(options: object): Client;
  connect(): Promise<unknown>;
  disconnect(): void;
  subscribe(channel: string): Promise<unknown>;
  unsubscribe(channel: string): Promise<unknown>;
}

/**
 * Gives what a `Locker` takes as `redis`. It sends nothing, and the client need not be connected yet.
 *
 * @example
 * ```ts
 * import { Redis } from "ioredis";
 * import { Locker } from "edge-lock";
 * import { fromIoredis } from "edge-lock/tcp";
 *
 * const locker = new Locker({ redis: fromIoredis(new Redis("redis://127.0.0.1:6379")) });
 * ```
 *
 * @throws {TypeError} If it is not an ioredis client, or is a `Cluster`, or may send commands to the wrong database.
 */
export function fromIoredis(client: IoredisClient): RedisClient {
  const redis = client as Client;
  const isIoredis = typeof redis?.defineCommand === "function" && typeof redis.duplicate === "function";
  expect(isIoredis, "client", "an ioredis client (for node-redis, use fromNodeRedis)");
  if ("nodes" in redis) refuseCluster();
  if (maySelectLate(redis)) {
    refuse(
      "`enableAutoPipelining` and a `db` before ioredis 5.8",
      'a lock could be taken in database 0, so upgrade, or set `autoPipeliningIgnoredCommands: ["select"]`',
    );
  }
  return adapt({
    client: redis,
    host: redis.options.host,
    isClosed: () => redis.status === "end",
    send: (command, args) => redis[command](args),
    keyPrefix: String(redis.options.keyPrefix ?? ""),
    addsPrefix: true,
    caches: false,
    openConnection: duplicateOf(redis),
  });
}

/**
 * Old versions pipeline a new connection's SELECT behind the commands that waited for it. A client does not tell its
 * version, but has the option `disableClientInfo` from 5.8.
 */
function maySelectLate({ options }: Client): boolean {
  const { db, enableAutoPipelining, autoPipeliningIgnoredCommands: ignored } = options;
  return Boolean(db && enableAutoPipelining) && !ignored?.includes("select") && !("disableClientInfo" in options);
}

const duplicateOf = (redis: Client): OpenConnection => (onMessage, onEnd) => {
  const copy = redis.duplicate({
    lazyConnect: true,
    retryStrategy: () => null,
    sentinelRetryStrategy: () => null,
    failoverDetector: false,
    enableOfflineQueue: true,
    enableAutoPipelining: false,
    // Otherwise a timer waits for the server's goodbye, and keeps the process alive meanwhile.
    disconnectTimeout: 0,
  });
  copy.on("error", ignore).on("end", onEnd).on("message", onMessage).on("connect", () => copy.stream?.unref());
  return {
    ready: copy.connect(),
    subscribe: (channel) => copy.subscribe(channel),
    unsubscribe: (channel) => copy.unsubscribe(channel),
    close: () => copy.disconnect(),
  };
};
