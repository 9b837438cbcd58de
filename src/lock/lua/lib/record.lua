-- Opens and saves a key's record, in whichever form suits its size. Each save takes effect in one command, so a
-- script that is killed leaves each record as it was or as it should be. The small form is one string, so that one
-- read and one write serve any change. crowd/ has the other form.
local Clock = require("redis.lib.clock")
local integer = require("redis.lib.integer")
local Limits = require("lock.lib.limits")
local Request = require("lock.lib.request")
local Formats = require("lock.lib.formats")
local Tombstones = require("lock.lib.tombstones")
local Fence = require("lock.lib.fence")
local Reader = require("lock.crowd.reader")
local Holders = require("lock.lib.holders")
local Queue = require("lock.lib.queue")
local Crowd = require("lock.crowd.crowd")

local Record = {}

local conversionsLeft = Limits.CONVERSIONS

local function newState(lowestFence)
  return { fence = integer(lowestFence - 1), born = integer(lowestFence), gone = {} }
end

local function openSmall(record, state, lines)
  for position, holder in ipairs(state.holders) do
    -- An earlier release gives a cooldown neither token nor id.
    if not holder.token and not holder.id then
      holder.id = "cooldown-" .. state.fence .. "-" .. position .. "-" .. integer(holder.expires)
    end
    Holders.include(record, holder)
  end
  for token, alive, ticket, askText in string.gmatch(lines, "\n(%S+) (%d+) (%d+) ([^\n]*)") do
    Queue.include(record, { token = token, alive = tonumber(alive), ticket = ticket, askText = askText })
  end
  state.holders = nil
  state.waiting = nil
  state.unsettled = nil
  record.state = state
end

local function read(record, text)
  local state, queueStart = Formats.splitSmall(text)
  if state then
    return openSmall(record, state, string.sub(text, queueStart))
  end
  local header = Formats.crowdHeader(text)
  if not header then
    error("the key holds a format that this edge-lock does not know", 0)
  end
  record.headBefore = header.head
  -- Redis deletes the hash of a crowd that is left empty. Nothing is lost with it, and the record is small again.
  if header.tally.holders + header.tally.waiters == 0 then
    record.state = header.state
    record.changed = true
  elseif not Crowd.open(record, header) then
    record.state = newState(math.max(Fence.floor, header.state.fence + 1))
  end
end

-- Opens the record of the request's nth lock, and prunes it.
function Record.open(position)
  local record = {
    position = position,
    key = KEYS[position],
    entriesKey = KEYS[Request.locks + position],
    indexKey = KEYS[2 * Request.locks + position],
    batch = math.max(math.floor(Limits.BATCH / Request.locks), 2),
    tally = { holders = 0, readers = 0, permits = 0, limits = {}, waiters = 0 },
    holders = {},
    waiters = {},
    byId = {},
    bySlot = {},
    touched = {},
  }
  if Request.texts[position] then
    read(record, Request.texts[position])
  else
    record.state = newState(Fence.floor)
  end
  record.headBefore = record.headBefore or record.waiters[1] and record.waiters[1].token
  record.expiryBefore = Holders.expiries(record)
  Holders.prune(record)
  Queue.prune(record)
  return record
end

function Record.openAll()
  local records = {}
  for position = 1, Request.locks do
    records[position] = Record.open(position)
  end
  return records
end

-- Whether a crowd still has dead entries, which were too many for one script to prune.
function Record.hasBacklog(record)
  local firstEnd = math.min(Holders.expiries(record) or math.huge, Queue.firstDeath(record) or math.huge)
  return record.state.evicting or firstEnd <= Clock.now
end

function Record.bury(record, token, mark)
  if not Tombstones.has(record.state, token) then
    Tombstones.add(record.state, token, Clock.now, mark)
    record.changed = true
  end
end

-- The one rule for a record's expiry. It outlives its holders and its waiters. It also lasts until the clock has
-- passed its fence, so that the next record's fences are higher.
local function lifeOf(record)
  local _, lastExpiry = Holders.expiries(record)
  local lastWaiter = Clock.now + (record.tally.waiters > 0 and Limits.ALIVE or 0)
  return math.max(lastExpiry or 0, lastWaiter, math.floor(record.state.fence / 1000)) + Limits.LINGER - Clock.now
end

local function saveSmall(record, life)
  local lines = {}
  for position, waiter in ipairs(record.waiters) do
    lines[position] = string.format("\n%s %.0f %s ", waiter.token, waiter.alive, waiter.ticket) .. waiter.askText
  end
  record.state.holders = record.holders
  record.state.waiting = #record.waiters
  record.state.unsettled = record.unsettled
  redis.call("SET", record.key, Formats.joinSmall(record.state, table.concat(lines)), "PX", integer(life))
end

-- A change of form rewrites every entry, so a key whose size hovers at the limit must not go back and forth.
local function shouldBeCrowd(record)
  local isCrowd = record.crowd ~= nil
  local isLarge = record.tally.holders + record.tally.waiters > (isCrowd and Limits.SMALL * 3 / 4 or Limits.SMALL)
  if isLarge == isCrowd or conversionsLeft == 0 or record.state.evicting then
    return isCrowd
  end
  conversionsLeft = conversionsLeft - 1
  return isLarge
end

function Record.save(record)
  if shouldBeCrowd(record) then
    Crowd.save(record, lifeOf(record))
  elseif record.crowd then
    Reader.loadAll(record)
    saveSmall(record, lifeOf(record))
    redis.call("DEL", record.entriesKey, record.indexKey)
  else
    saveSmall(record, lifeOf(record))
  end
end

return Record
