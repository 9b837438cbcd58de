// Written by `deno task lua`. Read and edit the feature's lua/ folder, not this file.
// deno-fmt-ignore-file

import type { Script } from "../redis/script.ts";

import * as redis from "./redis.ts";

export const LATCH: Script = {
  hash: "3598dcc163576421f64353805872129d6c5a776a",
  flaggedHash: "a7aa3aa967541bbb7892269ab377a04f65cffe17",
  parts: [redis.REDIS_LIB_INTEGER, redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_REPLY, `local latch = cjson.decode(ARGV[1])
if latch.id then
redis.call("SADD", KEYS[1], latch.id)
redis.call("PEXPIRE", KEYS[1], integer(latch.ttl))
end
local left = math.max(0, latch.count - redis.call("SCARD", KEYS[1]))
if latch.id and left == 0 then
Reply.publish(latch.channel, {})
end
return Reply.encode({ left = left })
`],
};
