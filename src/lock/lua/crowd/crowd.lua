-- The crowd form of a record: a header of fixed size, a hash of entries and a sorted index. A script reads and
-- writes only the entries that it needs, so its cost does not grow with the crowd.
local Clock = require("redis.lib.clock")
local Request = require("lock.lib.request")
local Entries = require("lock.lib.entries")
local Index = require("lock.crowd.index")
local Reader = require("lock.crowd.reader")
local Slots = require("lock.lib.slots")
local Holders = require("lock.lib.holders")
local Queue = require("lock.lib.queue")
local Journal = require("lock.crowd.journal")

local Crowd = {}

-- The entries and the index get this much more life than the header, so that few scripts have to prolong them.
local SPARE_LIFE = 30000

local function newCrowd(header)
  return {
    firstExpiry = header.firstExpiry,
    lastExpiry = header.lastExpiry,
    firstDeath = header.firstDeath,
    head = header.head,
    headAlive = header.headAlive,
    keptUntil = header.keptUntil or 0,
    -- The members that the index has for each id that was looked up.
    stored = {},
    loaded = 0,
    families = {},
    frontCount = 0,
    vacancies = {},
    vacancyCount = 0,
  }
end

-- Says whether the crowd was whole. If the store has evicted a part of it, the record stays empty.
function Crowd.open(record, header)
  local rebuilds = header.pending and header.pending[1][1] == "DEL"
  if not rebuilds and redis.call("EXISTS", record.entriesKey, record.indexKey) < 2 then
    return false
  end
  if header.pending then
    Journal.replay(record, header.pending)
    record.changed = true
  end
  record.state = header.state
  record.tally = header.tally
  record.crowd = newCrowd(header)
  -- Nearly every script needs these two, and one command reads both.
  Reader.load(record, { Request.token, header.head })
  return true
end

-- An earlier release's cooldown does not say whose slot it shares.
local function nameFamilies(record)
  for slot, holders in pairs(record.bySlot) do
    local family = "slot " .. slot
    for _, holder in ipairs(holders) do
      family = Index.familyOf(holder) or family
    end
    for _, holder in ipairs(holders) do
      if #holders > 1 and Index.familyOf(holder) ~= family then
        holder.family = family
      end
    end
  end
end

local function spill(record)
  nameFamilies(record)
  record.crowd = newCrowd({})
  record.crowd.vacancies = Slots.vacancies(record)
  record.touched = {}
  for _, entry in pairs(record.byId) do
    Entries.touch(record, entry)
  end
end

function Crowd.save(record, life)
  local isNew = not record.crowd
  local header = { state = record.state, tally = record.tally, firstDeath = Queue.firstDeath(record) }
  header.firstExpiry, header.lastExpiry = Holders.expiries(record)
  header.head = record.head and record.head.token
  header.headAlive = record.head and record.head.alive
  header.unsettled = record.unsettled
  if isNew then
    spill(record)
  end
  local longerLife = record.crowd.keptUntil < Clock.now + life and life + SPARE_LIFE or nil
  header.keptUntil = longerLife and Clock.now + longerLife or record.crowd.keptUntil

  local commands = Journal.commands(record, longerLife)
  if isNew then
    -- An earlier crowd may have left these behind.
    table.insert(commands, 1, { "DEL", "entriesKey" })
    table.insert(commands, 2, { "DEL", "indexKey" })
  end
  Journal.commit(record, header, commands, life)
end

return Crowd
