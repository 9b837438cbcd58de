-- Deletes a cached value, and marks the lease of a computation in flight, so that its value is not stored.
-- See lock/lua/lib/request.lua for KEYS and ARGV.
--
-- The step's keys: those of lib/cache.lua; a marker for this request. Reply: `{ existed }`.
local Clock = require("redis.lib.clock")
local onlyOnce = require("redis.lib.only_once")
local Request = require("lock.lib.request")
local Holders = require("lock.lib.holders")
local Record = require("lock.lib.record")
local Step = require("lock.lib.step")
local HandOver = require("lock.lib.hand_over")
local Cache = require("once.lib.cache")

local function decide()
  local cache = Cache.open(Step.keys, redis.call("MGET", Step.keys[1], Step.keys[2]))
  local isStale = cache.note.hasCopy and Clock.now < cache.note.freshUntil + cache.note.stale
  return { existed = (cache.value or isStale) and true or false }
end

local function act()
  local record = Record.open(1)
  for _, holder in ipairs(Holders.some(record)) do
    holder.forgotten = true
    Holders.update(record, holder)
  end
  HandOver.commit({ record })
  redis.call("DEL", Step.keys[1], Step.keys[2], Step.keys[3])
end

return onlyOnce(Step.keys[4], Request.sent, decide, act)
