-- Tries what the other scripts rely on, and publishes to a channel if one is given.
--
-- KEYS: a scratch key. ARGV: the channel, or "".
-- Reply: `{ works }`.
local integer = require("redis.lib.integer")
local Reply = require("redis.lib.reply")

redis.call("SET", KEYS[1], "first", "PX", "1000")
redis.call("SET", KEYS[1], "second", "XX", "KEEPTTL")
local keepsExpiry = redis.call("PTTL", KEYS[1]) > 0
local isExact = integer(cjson.decode('{"n":"1700000000123456"}').n + 1) == "1700000000123457"
if ARGV[1] ~= "" then
  Reply.publish(ARGV[1], {})
end
return Reply.encode({ works = keepsExpiry and isExact })
