// Written by `deno task lua`. Read and edit the feature's lua/ folder, not this file.
// deno-fmt-ignore-file

import type { Script } from "../redis/script.ts";

import * as redis from "./redis.ts";

export const STATS_ADD: Script = {
  hash: "8ada1f88de249c8edd49b08e0c0c4ebe134671ec",
  flaggedHash: "a0a44903fa85faf7aaabe8950041e364c8274bf4",
  parts: [redis.REDIS_LIB_INTEGER, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_REPLY, `local MARKER_LIFE = "60000"
local isFirstCopy = redis.call("SET", KEYS[1], "1", "NX", "PX", MARKER_LIFE)
local names = {}
for position, tag in ipairs(cjson.decode(ARGV[1])) do
for counter, amount in pairs(isFirstCopy and cjson.decode(ARGV[2]) or {}) do
redis.call("HINCRBY", KEYS[position + 2], counter .. ":" .. tag[2], integer(amount))
end
redis.call("PEXPIRE", KEYS[position + 2], ARGV[3])
if tag[1] ~= "" then
table.insert(names, tag[1])
end
end
if #names > 0 then
redis.call("SADD", KEYS[2], unpack(names))
redis.call("PEXPIRE", KEYS[2], ARGV[3])
end
return Reply.encode({})
`],
};

export const STATS_READ: Script = {
  hash: "8c07d99e375b628422a9b7b0410470533959bf56",
  flaggedHash: "f94b2453e0599bc8b7a018dd3d88302e88c95e12",
  parts: [redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_REPLY, `local command = cjson.decode(ARGV[1])
local items = redis.call(command[1], KEYS[1], unpack(command, 2))
for position = 1, #items do
items[position] = items[position] or "0"
end
return Reply.encode({ items = items })
`],
};
