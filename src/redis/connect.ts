import { type Check, duration, expect, text } from "../support/check.ts";
import { DAY } from "../support/time.ts";
import type { RedisClient } from "./client.ts";
import { Database } from "./database.ts";
import { Rest } from "./rest.ts";

/** How to reach a database, and where in it to keep things. */
export interface ConnectionOptions {
  /** Starts the name of every Redis key. Users of different prefixes never meet. Default `"edge-lock"`. */
  prefix?: string;
  /** How long one request to the store may take, the SDK's own retries included. Default 5,000. */
  requestTimeout?: number;
}

export const isClient: Check = (name, redis) => {
  const has = (method: string) => typeof (redis as Record<string, unknown> | undefined)?.[method] === "function";
  expect(!has("defineCommand"), name, 'fromIoredis(client), from "edge-lock/tcp", and not a bare ioredis client');
  // Version 3 has only the second.
  const isNodeRedis = has("evalSha") || has("send_command");
  expect(!isNodeRedis, name, 'fromNodeRedis(client), from "edge-lock/tcp", and not a bare node-redis client');
  expect(has("eval") && has("evalsha"), name, 'an @upstash/redis client, or an adapter from "edge-lock/tcp"');
};

export const CONNECTION_RULES: Record<keyof ConnectionOptions, Check> = {
  prefix: text(1, 256),
  requestTimeout: duration(1, DAY),
};

/** Sends nothing. */
export function connect(redis: RedisClient, options: ConnectionOptions & { push?: boolean }): Database {
  const { prefix = "edge-lock", requestTimeout = 5_000, push = true } = options;
  return new Database(new Rest(redis, requestTimeout), prefix, push);
}
