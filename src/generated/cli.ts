// Written by `deno task lua`. Read and edit the feature's lua/ folder, not this file.
// deno-fmt-ignore-file

import type { Script } from "../redis/script.ts";

import * as lock from "./lock.ts";

import * as redis from "./redis.ts";

export const PROBE: Script = {
  hash: "24589dba3d26037671eca1f454ba8baceada460e",
  flaggedHash: "a40e968fb1540465259e4522d3f43efa45088eba",
  parts: [redis.REDIS_LIB_INTEGER, redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_REPLY, `redis.call("SET", KEYS[1], "first", "PX", "1000")
redis.call("SET", KEYS[1], "second", "XX", "KEEPTTL")
local keepsExpiry = redis.call("PTTL", KEYS[1]) > 0
local isExact = integer(cjson.decode('{"n":"1700000000123456"}').n + 1) == "1700000000123457"
if ARGV[1] ~= "" then
Reply.publish(ARGV[1], {})
end
return Reply.encode({ works = keepsExpiry and isExact })
`],
};

export const PROBE_READERS: Script = {
  hash: "7e7085304f60508c6a649916a51a508ef256de91",
  flaggedHash: "a560462c10113f510e28261fb98f042345290a38",
  parts: [redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_REPLY, lock.LOCK_LIB_LIMITS, lock.LOCK_LIB_FORMATS, `local LIFE = 20000
local state = { fence = tostring(Limits.SMALL), born = "0", waiting = 0, gone = {}, holders = {} }
for position = 1, Limits.SMALL do
state.holders[position] = {
token = "reader-" .. position,
fence = tostring(position),
slot = position - 1,
since = Clock.now,
expires = Clock.now + LIFE,
ttl = LIFE,
limit = Limits.HOLDERS,
permits = 1,
shared = true,
}
end
redis.call("SET", KEYS[1], Formats.joinSmall(state, ""), "PX", tostring(LIFE))
return Reply.encode({ count = Limits.SMALL })
`],
};
