-- A fast path: the heartbeat of a waiter deep in crowds in which nothing is due. It moves one score for each key.
-- Gives the reply, or nil where the general path is needed.
local Clock = require("redis.lib.clock")
local integer = require("redis.lib.integer")
local Reply = require("redis.lib.reply")
local Limits = require("lock.lib.limits")
local Request = require("lock.lib.request")
local Formats = require("lock.lib.formats")
local Index = require("lock.crowd.index")

local function isQuiet(header)
  local isBusy = header.pending or header.unsettled or header.state.evicting or header.head == Request.token
  return not isBusy and math.min(header.firstExpiry or math.huge, header.firstDeath or 0) > Clock.now
end

-- Every waiter's death is noticed by a full script, which also prolongs the keys. So this need not.
local function heartbeatInCrowd()
  if not Limits.FAST_PATHS or Request.kind ~= "heartbeat" then
    return nil
  end
  local ask = cjson.decode(ARGV[2])
  local answer = { status = "queued", ticket = Request.ticket, due = Limits.ALIVE, lastFence = "0" }
  for _, text in ipairs(Request.texts) do
    local header = text and Formats.crowdHeader(text)
    if not header or not isQuiet(header) or ask.owner or ask.within or ask.passes or ask.grace then
      return nil
    end
    answer.due = math.min(answer.due, header.headAlive + Limits.GRACE - Clock.now)
    answer.lastFence = header.state.fence > answer.lastFence and header.state.fence or answer.lastFence
  end
  local score = integer(Index.ALIVE + Clock.now + Limits.ALIVE)
  for position = 1, Request.locks do
    local indexKey = KEYS[2 * Request.locks + position]
    if redis.call("ZADD", indexKey, "XX", "GT", "CH", score, Index.aliveMember(Request.token)) == 0 then
      return nil
    end
  end
  -- Only a waiter that polls has a use for its position.
  answer.ahead = ask.polls
      and redis.call("ZRANK", KEYS[2 * Request.locks + 1], Index.queueMember(Request.ticket, Request.token))
    or Limits.SMALL
  return Reply.encode(answer)
end

return heartbeatInCrowd
