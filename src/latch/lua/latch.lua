-- Counts an id, if one is given, and wakes the waiters once there are enough.
--
-- KEYS: the set of ids. ARGV: `{ count, id?, ttl?, channel? }`.
-- Reply: `{ left }`.
local integer = require("redis.lib.integer")
local Reply = require("redis.lib.reply")

local latch = cjson.decode(ARGV[1])

if latch.id then
  redis.call("SADD", KEYS[1], latch.id)
  redis.call("PEXPIRE", KEYS[1], integer(latch.ttl))
end
local left = math.max(0, latch.count - redis.call("SCARD", KEYS[1]))
if latch.id and left == 0 then
  Reply.publish(latch.channel, {})
end
return Reply.encode({ left = left })
