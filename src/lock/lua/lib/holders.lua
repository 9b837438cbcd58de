-- A key's holders, however they are stored. `record.tally` counts all of them, in memory or not.
local Clock = require("redis.lib.clock")
local Limits = require("lock.lib.limits")
local Tombstones = require("lock.lib.tombstones")
local Entries = require("lock.lib.entries")
local Index = require("lock.crowd.index")
local Reader = require("lock.crowd.reader")
local Slots = require("lock.lib.slots")

local Holders = {}

local function isLive(record, holder)
  return holder.expires > Clock.now and not record.state.evicting
end

-- Leases in one slot share their permits, so a lease adds only what it has beyond the others.
local function permitsAdded(record, holder)
  local others = 0
  for _, other in ipairs(record.bySlot[holder.slot]) do
    if other ~= holder then
      others = math.max(others, other.permits)
    end
  end
  return math.max(holder.permits - others, 0)
end

local function count(record, holder, sign)
  local tally = record.tally
  local limit = tostring(holder.limit)
  local withLimit = (tally.limits[limit] or 0) + sign
  tally.holders = tally.holders + sign
  tally.readers = tally.readers + (holder.shared and sign or 0)
  tally.permits = tally.permits + sign * permitsAdded(record, holder)
  tally.limits[limit] = withLimit > 0 and withLimit or nil
end

-- Takes in a holder without marking the record as changed.
function Holders.include(record, holder)
  Entries.put(record, holder)
  count(record, holder, 1)
end

function Holders.update(record, holder)
  Entries.touch(record, holder)
  record.holdersChanged = true
end

-- Adds a holder to the slot of another, and so to its family.
function Holders.addBeside(record, holder, mate)
  Reader.loadFamily(record, Index.familyOf(mate))
  if not Index.familyOf(mate) then
    mate.family = "of " .. mate.fence
    Holders.update(record, mate)
  end
  holder.slot = mate.slot
  holder.family = Index.familyOf(mate) ~= holder.owner and Index.familyOf(mate) or nil
  Holders.include(record, holder)
end

function Holders.remove(record, holder)
  Reader.loadFamily(record, Index.familyOf(holder))
  count(record, holder, -1)
  Entries.drop(record, holder)
  -- Its step may have ended although it was never released, so a late copy must not be granted the key again.
  if holder.hasStep then
    Tombstones.add(record.state, holder.token, Clock.now)
  end
  if not Slots.isUsed(record, holder.slot) then
    Slots.free(record, holder.slot)
  end
  record.holdersChanged = true
end

-- All of a small record's holders, or a batch of a crowd's.
function Holders.some(record)
  if record.crowd then
    Reader.loadOverdue(record, Index.EXPIRY, math.huge)
  end
  return record.holders
end

function Holders.find(record, token)
  Reader.load(record, { token })
  local holder = record.byId[token]
  if not holder or holder.ticket then
    return nil
  end
  if isLive(record, holder) then
    return holder
  end
  Holders.remove(record, holder)
end

-- The owner's live leases, and how many entries it has, its cooldowns included.
function Holders.ofOwner(record, owner)
  Reader.loadFamily(record, owner)
  local leases = {}
  local entries = 0
  for _, holder in ipairs(record.holders) do
    if Index.familyOf(holder) == owner then
      entries = entries + 1
    end
    if holder.owner == owner and isLive(record, holder) then
      table.insert(leases, holder)
    end
  end
  return leases, entries
end

local function isOlder(holder, other)
  return holder.since < other.since or holder.since == other.since and holder.fence < other.fence
end

-- The holder that has held any of these keys for longest, as a refusal gives it. Of a crowd, only the batch that
-- expires first is compared.
function Holders.describeOldest(records)
  local oldest, itsRecord
  for _, record in ipairs(records) do
    for _, holder in ipairs(Holders.some(record)) do
      if holder.token and isLive(record, holder) and (not oldest or isOlder(holder, oldest)) then
        oldest, itsRecord = holder, record
      end
    end
  end
  return oldest
    and {
      fence = oldest.fence,
      owner = oldest.owner,
      meta = Reader.metaOf(itsRecord, oldest),
      age = math.max(Clock.now - oldest.since, 0),
    }
end

-- The smallest limit among the holders.
function Holders.limit(record)
  local smallest = math.huge
  for limit in pairs(record.tally.limits) do
    smallest = math.min(smallest, tonumber(limit))
  end
  return smallest
end

-- No holder expires before the first time or after the second. Both are nil if there is no holder.
function Holders.expiries(record)
  local first, last
  if #record.holders < record.tally.holders then
    first = record.crowd.firstExpiry
    last = record.crowd.lastExpiry
  end
  for _, holder in ipairs(record.holders) do
    first = math.min(first or holder.expires, holder.expires)
    last = math.max(last or holder.expires, holder.expires)
  end
  return first, last
end

-- Removes holders that have expired or were forced out. From a crowd, it removes a batch.
function Holders.prune(record)
  local crowd = record.crowd
  local cutOff = record.state.evicting and math.huge or Clock.now
  if crowd and crowd.firstExpiry and crowd.firstExpiry <= cutOff then
    crowd.firstExpiry = Reader.loadOverdue(record, Index.EXPIRY, cutOff)
  end
  for _, holder in ipairs({ unpack(record.holders) }) do
    if not isLive(record, holder) then
      Holders.remove(record, holder)
      -- Removing a lease loads the rest of its family.
      if crowd and crowd.loaded > 2 * record.batch + Limits.LEASES_OF_OWNER then
        break
      end
    end
  end
  if record.tally.holders == 0 then
    record.state.evicting = nil
  end
end

return Holders
