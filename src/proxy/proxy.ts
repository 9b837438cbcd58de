import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { checkOptions, text, whole } from "../support/check.ts";
import { startBackend } from "./backend.ts";
import type { Fault, FaultOptions } from "./faults.ts";
import { Gateway } from "./gateway.ts";
import { needs } from "./embedded.ts";
import { Upstream } from "./upstream.ts";

/** Options for {@linkcode startProxy}. */
export interface ProxyOptions {
  /**
   * The `redis://` URL of a running Redis, or `"embedded"` for `js-redis-server`.
   * Default: a throwaway `redis-server` if there is one on PATH, else the embedded server.
   */
  redis?: string;
  /** The loopback port. Default: any free one. */
  port?: number;
  /** The bearer token. Default: a random one. */
  token?: string;
}

/** What a proxy has seen. */
export interface Traffic {
  /** HTTP requests so far, subscriptions included. */
  requests: number;
  /** Bytes of request bodies so far. */
  bytes: number;
  /** Subscriptions that are open now. */
  streams: number;
}

/** A running proxy. */
export interface RestProxy extends AsyncDisposable {
  /** The value for `UPSTASH_REDIS_REST_URL`. */
  readonly url: string;
  /** The value for `UPSTASH_REDIS_REST_TOKEN`. */
  readonly token: string;
  /** Which Redis is behind it. */
  readonly backend: "redis-server" | "embedded" | "external";
  /** Where that Redis listens. A second proxy on it gives one client faults of its own. */
  readonly redisUrl: string;
  /** A snapshot of the counters. */
  readonly traffic: Traffic;
  /** Switches a fault on, and gives the function that switches it off. */
  inject(fault: Fault, options?: FaultOptions): () => void;
  /** Switches every fault off. */
  heal(): void;
  /** Cuts the subscriptions that are open. */
  dropStreams(): void;
  /** Makes Redis forget its scripts. */
  flushScripts(): Promise<void>;
  /** Deletes every key of the Redis database behind the proxy. */
  flushData(): Promise<void>;
  /** Runs a command past the faults and the counters. */
  command(name: string, ...args: (string | number)[]): Promise<unknown>;
  /** Stops the proxy, and the Redis if it started one. */
  close(): Promise<void>;
}

/**
 * Serves Upstash's REST protocol on loopback, in front of a real Redis.
 *
 * @example
 * ```ts
 * import { Redis } from "@upstash/redis";
 * import { startProxy } from "edge-lock/testing";
 *
 * await using proxy = await startProxy();
 * await new Redis({ url: proxy.url, token: proxy.token }).set("greeting", "hello");
 * ```
 *
 * @throws {Error} If Redis cannot be reached, or the port is taken.
 */
export async function startProxy(options: ProxyOptions = {}): Promise<RestProxy> {
  const rules = { redis: text(1, 2048), port: whole(0, 65_535), token: text(1, 2048) };
  const { port = 0, token = crypto.randomUUID(), redis } = checkOptions(options, rules);
  const ioredis = await needs("ioredis", () => import("ioredis"));
  // Some loaders, such as Vitest's, see only the default export.
  const Redis = ioredis.Redis ?? ioredis.default;
  const backend = await startBackend(redis);
  const upstream = new Upstream(Redis, backend.url);
  const gateway = new Gateway(upstream, token);
  const server = createServer((request, response) => gateway.handle(request, response));
  // Closing an idle connection races with a client that reuses it, which would be a fault that nobody asked for.
  server.keepAliveTimeout = 0;

  let closing: Promise<void> | undefined;
  const close = () =>
    closing ??= (async () => {
      gateway.close();
      // On Deno 2.5, a close that has begun waits for every connection, and can no longer be forced.
      server.closeAllConnections();
      await new Promise((resolve) => server.close(resolve));
      await upstream.close();
      await backend.stop();
    })();

  try {
    await upstream.connect().catch((cause) => {
      throw new Error(`cannot reach Redis at ${new URL(backend.url).host}`, { cause });
    });
    await once(server.listen({ port, host: "127.0.0.1", backlog: 4096 }), "listening");
  } catch (error) {
    await close();
    throw error;
  }

  const command: RestProxy["command"] = async (name, ...args) => {
    const reply = await upstream.run([name.toUpperCase(), ...args.map(String)]);
    if ("error" in reply) throw new Error(reply.error);
    return reply.result;
  };
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    token,
    backend: backend.kind,
    redisUrl: backend.url,
    get traffic() {
      return { requests: gateway.requests, bytes: gateway.bytes, streams: gateway.streams.size };
    },
    inject: (fault, options) => gateway.faults.add(fault, options),
    heal: () => gateway.faults.clear(),
    dropStreams: () => gateway.streams.forEach((stream) => stream.destroy()),
    flushScripts: async () => void await command("SCRIPT", "FLUSH"),
    flushData: async () => void await command("FLUSHDB"),
    command,
    close,
    [Symbol.asyncDispose]: close,
  };
}
