/**
 * The same locks on any Redis or Valkey, through your own ioredis or node-redis client. The keys and scripts are those
 * of the REST client, so a Node service and a Worker on one database exclude each other.
 *
 * The client stays yours: edge-lock changes none of its settings, and never closes it. At the first wait, edge-lock
 * opens a second connection for wake-ups. That one closes with your client, and does not keep a process alive.
 *
 * @module
 */
export { fromIoredis, type IoredisClient } from "./ioredis.ts";
export { fromNodeRedis, type NodeRedisClient } from "./node_redis.ts";
