-- A fast path: grants a single key for a short term, when Redis has nothing stored for it. It saves time by running
-- before Lua has built the script's other functions. Gives the reply, or nil where the general path is needed.
local Clock = require("redis.lib.clock")
local integer = require("redis.lib.integer")
local isRecent = require("redis.lib.recent")
local Limits = require("lock.lib.limits")
local Request = require("lock.lib.request")
local Formats = require("lock.lib.formats")

local function takeUnusedKey()
  local isFirstRequest = Request.kind == "try" or Request.kind == "join" and not Request.ticket
  if not Limits.FAST_PATHS or not isFirstRequest or Request.locks > 1 or Request.texts[1] then
    return nil
  end
  local holder = cjson.decode(ARGV[2])
  local isPlain = holder.ttl <= Limits.HARMLESS_TTL and (holder.maxHold or math.huge) > holder.ttl and not holder.turns
  if not isPlain or Request.seen > Clock.now or not isRecent(Request.sent) then
    return nil
  end
  local fence = integer(Clock.microseconds)
  holder.passes = nil
  holder.polls = nil
  holder.within = nil
  holder.token = Request.token
  holder.fence = fence
  holder.supersedes = nil
  holder.arrival = holder.grace and fence
  holder.since = Clock.now
  holder.seq = 0
  holder.slot = 0
  holder.expires = Clock.now + holder.ttl
  holder.cap = holder.maxHold and Clock.now + holder.maxHold
  local state = { fence = fence, born = fence, waiting = 0, gone = {}, holders = { holder } }
  redis.call("SET", KEYS[1], Formats.joinSmall(state, ""), "PX", integer(holder.ttl + Limits.LINGER))
  local grant = '{"edgeLock":1,"status":"granted","fence":"%s","slot":0,"indexes":[1],"expires":%.0f,"now":%.0f}'
  return string.format(grant, fence, holder.expires, Clock.now)
end

return takeUnusedKey
