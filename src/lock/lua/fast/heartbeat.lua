-- A fast path: the heartbeat of a waiter that is not the head, on keys where nothing is due. It reads no other waiter,
-- and changes one number for each key. The head's heartbeats take the general path, which prunes and prolongs the keys.
-- Gives the reply, or nil where the general path is needed.
local Clock = require("redis.lib.clock")
local integer = require("redis.lib.integer")
local Reply = require("redis.lib.reply")
local Limits = require("lock.lib.limits")
local Request = require("lock.lib.request")
local Formats = require("lock.lib.formats")
local Index = require("lock.crowd.index")

-- What a crowd's header would say of a small record.
local function smallHeader(text, ask)
  local state, queueStart = Formats.splitSmall(text)
  if not state then
    return nil
  end
  local head, alive = string.match(text, "^\n(%S+) (%d+)", queueStart)
  local header = { state = state, head = head, headAlive = tonumber(alive), firstDeath = tonumber(alive) }
  header.tally = { limits = {} }
  header.queueStart = queueStart
  header.unsettled = state.unsettled
  for _, holder in ipairs(state.holders) do
    header.firstExpiry = math.min(header.firstExpiry or math.huge, holder.expires)
    header.tally.limits[tostring(holder.limit)] = true
    header.hasOwner = header.hasOwner or ask.owner and holder.owner == ask.owner
  end
  return header
end

local function isQuiet(header, ask)
  local notes = ask.grace and header.state.interruptions
  local isInterrupted = notes and Request.ticket <= notes[#notes].upTo
  -- A holder whose limit is 1 keeps out even a caller that may pass the queue.
  local mayPass = header.hasOwner or ask.within or ask.passes and not header.tally.limits["1"]
  local mayEnter = mayPass or header.head == Request.token
  local isBusy = header.pending or header.unsettled or header.state.evicting or isInterrupted or mayEnter
  return not isBusy and math.min(header.firstExpiry or math.huge, header.firstDeath or 0) > Clock.now
end

-- Each of these two gives how many waiters are in front, or nil where the general path is needed.
local function refreshInCrowd(position, _, ask)
  local indexKey = KEYS[2 * Request.locks + position]
  local family = ask.owner and integer(Index.familyScore(ask.owner))
  if family and redis.call("ZCOUNT", indexKey, family, family) > 0 then
    return nil
  end
  local score = integer(Index.ALIVE + Clock.now + Limits.ALIVE)
  if redis.call("ZADD", indexKey, "XX", "GT", "CH", score, Index.aliveMember(Request.token)) == 0 then
    return nil
  end
  -- Only a waiter that polls has a use for its position.
  local member = ask.polls and position == 1 and Index.queueMember(Request.ticket, Request.token)
  return member and redis.call("ZRANK", indexKey, member) or Limits.SMALL
end

local function refreshInSmall(position, header)
  local text, queueStart = Request.texts[position], header.queueStart
  local lineStart, offset = string.find(text, "\n" .. Request.token .. " ", queueStart, true)
  local alive = offset and tonumber(string.match(text, "^%d+", offset + 1))
  if not alive or alive <= Clock.now then
    return nil
  end
  if alive < Clock.now + Limits.ALIVE - Limits.RECENT then
    -- Every time has 13 digits, so the new one fits where the old one stood.
    redis.call("SETRANGE", KEYS[position], offset, integer(Clock.now + Limits.ALIVE))
  end
  local ahead = 0
  while position == 1 and queueStart < lineStart do
    ahead = ahead + 1
    queueStart = string.find(text, "\n", queueStart + 1, true)
  end
  return ahead
end

local function heartbeat()
  if not Limits.FAST_PATHS or Request.kind ~= "heartbeat" then
    return nil
  end
  local ask = cjson.decode(ARGV[2])
  local answer = { status = "queued", ticket = Request.ticket, due = Limits.ALIVE, lastFence = "0" }
  local headers = {}
  for position, text in ipairs(Request.texts) do
    local header = text and (Formats.crowdHeader(text) or smallHeader(text, ask))
    if not header or not isQuiet(header, ask) then
      return nil
    end
    headers[position] = header
    local due = math.min(header.headAlive + Limits.GRACE, ask.passes and header.firstExpiry or math.huge)
    answer.due = math.min(answer.due, due - Clock.now)
    answer.lastFence = header.state.fence > answer.lastFence and header.state.fence or answer.lastFence
  end
  for position, header in ipairs(headers) do
    local refresh = header.queueStart and refreshInSmall or refreshInCrowd
    local ahead = refresh(position, header, ask)
    if not ahead then
      return nil
    end
    answer.ahead = answer.ahead or ahead
  end
  return Reply.encode(answer)
end

return heartbeat
