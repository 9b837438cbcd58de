-- Pauses until a time, unless a longer pause stands. A pause is a key that expires.
--
-- KEYS: the pause; a marker for this request.
-- ARGV: when the request was sent; "for" or "until"; milliseconds, from now or since the epoch.
-- Reply: `{ ends }`, the end of the pause that now stands.
local Clock = require("redis.lib.clock")
local integer = require("redis.lib.integer")
local onlyOnce = require("redis.lib.only_once")

local standing = Clock.now + math.max(redis.call("PTTL", KEYS[1]), 0)

local function decide()
  return { ends = math.max(ARGV[3] + (ARGV[2] == "for" and Clock.now or 0), standing) }
end

local function act(answer)
  if answer.ends > standing then
    redis.call("SET", KEYS[1], "1", "PX", integer(answer.ends - Clock.now))
  end
end

return onlyOnce(KEYS[2], tonumber(ARGV[1]), decide, act)
