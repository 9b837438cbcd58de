// Written by `deno task lua`. Read and edit the feature's lua/ folder, not this file.
// deno-fmt-ignore-file

import type { Script } from "../redis/script.ts";

import * as redis from "./redis.ts";

export const LATCH: Script = {
  hash: "838800845213b877d840103eb95819ccef02ad9c",
  flaggedHash: "873e5b2300f0257f1a8f1898069199604ec5c78e",
  parts: [redis.REDIS_LIB_INTEGER, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_REPLY, `local latch = cjson.decode(ARGV[1])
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
