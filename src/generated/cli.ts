// Written by `deno task lua`. Read and edit the feature's lua/ folder, not this file.
// deno-fmt-ignore-file

import type { Script } from "../redis/script.ts";

import * as lock from "./lock.ts";

import * as redis from "./redis.ts";

export const PROBE: Script = {
  hash: "8a1f346c529a154a497013f17c17771d7f11652f",
  flaggedHash: "b0f97275d1b33da289d613117220dbf6cf866677",
  parts: [redis.REDIS_LIB_INTEGER, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_REPLY, `redis.call("SET", KEYS[1], "first", "PX", "1000")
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
  hash: "77b43268ea6d1e05fd1c573d196e0e77490dc311",
  flaggedHash: "148290c24e2d27a181d893fd5bf2d80d696d5b27",
  parts: [redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_REPLY, lock.LOCK_LIB_LIMITS, lock.LOCK_LIB_FORMATS, `local LIFE = 20000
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

export const REQUEST_READ: Script = {
  hash: "424c59ae43a573f716116b30da1f54cc3fd373a5",
  flaggedHash: "ddb8f8e5563cff3c2226f5a899e03fb52f4651fe",
  parts: [redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_REPLY, `local LONGEST_START = 2047
local text = redis.call("GETRANGE", KEYS[1], 0, LONGEST_START)
if text == "" then
return Reply.encode({})
end
local json, response = string.match(text, "^edge%-lock/1 ([^\\n]*)\\n(.*)$")
if not json then
error("the key holds a format that this edge-lock does not know", 0)
end
local head = cjson.decode(json)
return Reply.encode({
state = head.state,
attempt = head.attempt,
at = head.at,
leased = head.leased,
left = redis.call("PTTL", KEYS[1]),
code = string.match(response, '^{"status":(%d+)'),
})
`],
};
