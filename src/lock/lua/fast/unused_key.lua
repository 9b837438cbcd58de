-- A fast path: grants a single key for a short term, when nobody holds it or waits for it. It saves time by running
-- before Lua has built the script's other functions. Gives the reply, or nil where the general path is needed.
local Clock = require("redis.lib.clock")
local integer = require("redis.lib.integer")
local isRecent = require("redis.lib.recent")
local Limits = require("lock.lib.limits")
local Request = require("lock.lib.request")
local Formats = require("lock.lib.formats")
local Tombstones = require("lock.lib.tombstones")
local Waste = require("lock.lib.waste")

-- The state of a key that nobody uses, if the request is surely not the copy of one that has ended.
local function idleState(text, fence)
  if not text then
    return { born = fence, waiting = 0, gone = {} }
  end
  -- A held key is told without parsing, which the general path would have to repeat.
  if string.find(text, '"token":', 1, true) then
    return nil
  end
  local state, queueStart = Formats.splitSmall(text)
  local isIdle = state and queueStart > #text and #state.holders == 0 and tonumber(state.fence) < Clock.microseconds
  return isIdle and Request.sent > (state.forgotUpTo or 0) and not Tombstones.has(state, Request.token) and state
end

local function takeUnusedKey()
  local isFirstRequest = (Request.kind == "try" or Request.kind == "join") and not Request.ticket
  if not Limits.FAST_PATHS or not isFirstRequest or Request.locks > 1 then
    return nil
  end
  local holder = cjson.decode(ARGV[2])
  local isPlain = holder.ttl <= Limits.HARMLESS_TTL and (holder.maxHold or math.huge) > holder.ttl and not holder.turns
  if not isPlain or Request.seen > Clock.now or not isRecent(Request.sent) then
    return nil
  end
  local fence = integer(Clock.microseconds)
  local state = idleState(Request.texts[1], fence)
  -- A call that supersedes leaves a note in a used record, for a waiter that is on its way back.
  if not state or holder.supersedes and Request.texts[1] then
    return nil
  end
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
  Waste.noteGrant(state, true)
  state.fence = fence
  state.holders = { holder }
  redis.call("SET", KEYS[1], Formats.joinSmall(state, ""), "PX", integer(holder.ttl + Limits.LINGER))
  local grant = '{"edgeLock":1,"status":"granted","fence":"%s","slot":0,"indexes":[1],"expires":%.0f,"now":%.0f}'
  return string.format(grant, fence, holder.expires, Clock.now)
end

return takeUnusedKey
