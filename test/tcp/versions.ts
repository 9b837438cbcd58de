// The major versions of both clients.
import Ioredis4 from "npm:ioredis@4";
import { Redis as Ioredis6 } from "npm:ioredis@6";
import { createClient as createClient4 } from "npm:redis@4";
import { createClient as createClient5 } from "npm:redis@5";
import { ioredis, ioredisOf, nodeRedis, nodeRedisOf } from "./support.ts";

export const LIBRARIES = {
  "ioredis 4": ioredisOf(Ioredis4),
  "ioredis 5": ioredis,
  "ioredis 6": ioredisOf(Ioredis6),
  "node-redis 4": nodeRedisOf(createClient4),
  "node-redis 5": nodeRedisOf(createClient5),
  "node-redis 6": nodeRedis,
};
