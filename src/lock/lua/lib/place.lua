-- The caller's own place in the queues of its keys.
local Clock = require("redis.lib.clock")
local Limits = require("lock.lib.limits")
local Request = require("lock.lib.request")
local Entries = require("lock.lib.entries")
local Holders = require("lock.lib.holders")
local Queue = require("lock.lib.queue")

local Place = {}

function Place.ticket(records)
  for _, record in ipairs(records) do
    local waiter = Queue.find(record, Request.token)
    if waiter then
      return waiter.ticket
    end
  end
end

local function isCurrent(waiter, ask)
  local stored = Entries.askOf(waiter)
  local sameAsk = stored.channel == ask.channel and stored.polls == ask.polls and stored.passes == ask.passes
  return sameAsk and waiter.alive >= Clock.now + Limits.ALIVE - Limits.RECENT
end

-- Puts the caller in each queue by its ticket, or refreshes it there. Says whether it was missing from any.
function Place.keep(records, ask, ticket)
  local wasMissing = false
  for _, record in ipairs(records) do
    local waiter = Queue.find(record, Request.token)
    wasMissing = wasMissing or not waiter
    if not waiter or not isCurrent(waiter, ask) then
      Queue.leave(record, Request.token)
      ask.place = ask.group and record.position
      -- A later heartbeat never brings its waiter's death forward, even if the clock has stepped back.
      local alive = math.max(Clock.now + Limits.ALIVE, waiter and waiter.alive or 0)
      Queue.add(record, { token = Request.token, alive = alive, ticket = ticket, askText = cjson.encode(ask) })
    end
  end
  return wasMissing
end

function Place.leave(records)
  for _, record in ipairs(records) do
    Queue.leave(record, Request.token)
  end
end

-- The head looks again when a lease may end, and so does a caller that may pass. The rest watch the head.
function Place.describe(records, blocked, ask)
  local answer = { status = "queued", due = Limits.ALIVE, ahead = math.huge, lastFence = "0" }
  for _, record in ipairs(blocked) do
    local head = Queue.head(record)
    local due = head.alive + Limits.GRACE
    if head.token == Request.token or ask.passes then
      due = math.min(due, Holders.expiries(record) or due)
    end
    answer.due = math.min(answer.due, due - Clock.now)
    answer.ahead = math.min(answer.ahead, Queue.position(record, Queue.find(record, Request.token)))
  end
  for _, record in ipairs(records) do
    answer.lastFence = record.state.fence > answer.lastFence and record.state.fence or answer.lastFence
  end
  return answer
end

return Place
