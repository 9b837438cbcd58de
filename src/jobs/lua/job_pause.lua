-- Pauses until a time, unless a longer pause stands. A pause is a key that expires.
--
-- KEYS: the pause; a marker for this request.
-- ARGV: when the request was sent; "for" or "until"; milliseconds, from now or since the epoch;
-- the key's text, `{ v: 1, job }`, which says who paused a group. Earlier releases write "1".
-- Reply: `{ ends }`, the end of the pause that is now in force.
local Clock = require("redis.lib.clock")
local integer = require("redis.lib.integer")
local onlyOnce = require("redis.lib.only_once")

local present = Clock.now + math.max(redis.call("PTTL", KEYS[1]), 0)

local function decide()
  return { ends = math.max(ARGV[3] + (ARGV[2] == "for" and Clock.now or 0), present) }
end

local function act(answer)
  if answer.ends > present then
    redis.call("SET", KEYS[1], ARGV[4], "PX", integer(answer.ends - Clock.now))
  end
end

return onlyOnce(KEYS[2], tonumber(ARGV[1]), decide, act)
