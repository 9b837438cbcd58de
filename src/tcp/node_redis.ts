import type { RedisClient } from "../redis/client.ts";
import { expect } from "../support/check.ts";
import { ignore } from "../support/time.ts";
import { adapt, type Emitter, refuse, refuseCluster } from "./adapter.ts";
import type { OpenConnection } from "./subscriber.ts";

/** What `createClient` gives, in node-redis 4.6 or later. The type names little, so that every version fits it. */
export interface NodeRedisClient {
  /** Tells it from other libraries' clients. */
  evalSha(...args: never[]): unknown;
}

/** The part of such a client that is used here. */
interface Client extends NodeRedisClient, Emitter {
  options?: { keyPrefix?: unknown; legacyMode?: boolean; clientSideCache?: unknown; socket?: { host?: string } };
  /** From version 5, the client behind views such as `withAbortSignal` gives. */
  _self?: Client;
  isOpen: boolean;
  isReady: boolean;
  /** Version 4 keeps its promises here while it is in `legacyMode`. */
  v4: Client;
  sendCommand(args: string[], options: object): Promise<unknown>;
  duplicate(options: object): Client;
  connect(): Promise<unknown>;
  disconnect(): Promise<unknown>;
  unref(): void;
  subscribe(channel: string, listener: (text: string, channel: string) => void): Promise<unknown>;
  unsubscribe: Client["subscribe"];
}

/**
 * Gives what a `Locker` takes as `redis`. It sends nothing. Connect the client before the first lock.
 *
 * @example
 * ```ts
 * import { createClient } from "redis";
 * import { Locker } from "edge-lock";
 * import { fromNodeRedis } from "edge-lock/tcp";
 *
 * const client = await createClient({ url: "redis://127.0.0.1:6379" }).on("error", console.error).connect();
 * const locker = new Locker({ redis: fromNodeRedis(client) });
 * ```
 *
 * @throws {TypeError} If it is not a node-redis client, or is a cluster, a pool, a sentinel or a `legacy()` client.
 */
export function fromNodeRedis(client: NodeRedisClient): RedisClient {
  const redis = client as Client;
  const isNodeRedis = typeof redis?.evalSha === "function";
  expect(isNodeRedis, "client", "a node-redis client, of version 4.6 or later (for ioredis, use fromIoredis)");
  if ("masters" in redis) refuseCluster();
  if ("totalClients" in redis) refuse("a node-redis pool", "give it one client, from createClient()");
  if ("getMasterNode" in redis) refuse("a node-redis sentinel", "use ioredis with its `sentinels` option");
  if (!redis.duplicate) refuse("a legacy() or leased node-redis client", "give it what createClient() gave");
  if (!redis.unref) refuse("this version of node-redis", "upgrade to 4.6 or later");
  const { keyPrefix = "", legacyMode, clientSideCache, socket } = redis.options ?? {};
  // A view's signal would stop the release too, and the key would stay taken until it expired.
  const options = { typeMapping: {}, abortSignal: undefined };
  const send = (args: string[]) => (legacyMode ? redis.v4 : redis).sendCommand(args, options);
  return adapt({
    client: redis._self ?? redis,
    host: socket?.host,
    isClosed: () => !redis.isOpen,
    send(command, args) {
      const wasReady = redis.isReady;
      // The other clients resend a command whose connection was lost, and every script is safe to repeat.
      return send([command, ...args]).catch((error) => {
        if (wasReady && !redis.isReady && redis.isOpen) return send([command, ...args]);
        throw error;
      });
    },
    keyPrefix: String(keyPrefix),
    addsPrefix: false,
    caches: Boolean(clientSideCache),
    openConnection: duplicateOf(redis),
  });
}

const duplicateOf = (redis: Client): OpenConnection => (onMessage, onEnd) => {
  const copy = redis.duplicate({
    socket: { ...redis.options?.socket, reconnectStrategy: false, socketTimeout: undefined },
    pingInterval: undefined,
    legacyMode: false,
    isolationPoolOptions: undefined,
    clientSideCache: undefined,
    commandOptions: undefined,
  });
  copy.on("error", onEnd).unref();
  // Before version 6, a socket that is still connecting would outlive `disconnect`.
  const hasSocket = new Promise((resolve) => copy.on("connect", resolve));
  const deliver = (text: string, channel: string) => onMessage(channel, text);
  return {
    ready: copy.connect(),
    subscribe: (channel) => copy.subscribe(channel, deliver),
    // Unless the listener is named, a `subscribe` that follows before the reply is dropped.
    unsubscribe: (channel) => copy.unsubscribe(channel, deliver),
    close: () => void hasSocket.then(() => copy.disconnect()).catch(ignore),
  };
};
