-- Fills a scratch lock's small record with readers for 20 s, so that one more makes it a crowd. That costs one
-- command, where acquiring so often would cost hundreds.
--
-- KEYS: the record. Reply: `{ count }`.
local Clock = require("redis.lib.clock")
local Reply = require("redis.lib.reply")
local Limits = require("lock.lib.limits")
local Formats = require("lock.lib.formats")

local LIFE = 20000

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
