-- A fast path: the release of a holder that is alone on its key. It saves a billed command by not reading the clock,
-- and so leaves the record's expiry as the lease had it. Gives the reply, or nil where the general path is needed.
local Limits = require("lock.lib.limits")
local Request = require("lock.lib.request")
local Formats = require("lock.lib.formats")
local Tombstones = require("lock.lib.tombstones")

-- The idle record of a longer lease would stay in Redis for too long.
local LONGEST_TTL = 600000

local function releaseAlone()
  if not Limits.FAST_PATHS or Request.locks > 1 or Request.cooldown or not Request.texts[1] then
    return nil
  end
  local state, queueStart = Formats.splitSmall(Request.texts[1])
  local holder = state and queueStart > #Request.texts[1] and #state.holders == 1 and state.holders[1]
  if not holder or holder.token ~= Request.token or holder.ttl > LONGEST_TTL or holder.cut then
    return nil
  end
  state.holders = {}
  Tombstones.add(state, Request.token, holder.since)
  redis.call("SET", KEYS[1], Formats.joinSmall(state, ""), "XX", "KEEPTTL")
  return '{"edgeLock":1,"held":true}'
end

return releaseAlone
