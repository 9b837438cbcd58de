-- Who may enter a key, and entering it. An `ask` is the terms that a caller asks for.
local Clock = require("redis.lib.clock")
local integer = require("redis.lib.integer")
local Limits = require("lock.lib.limits")
local Waste = require("lock.lib.waste")
local Fence = require("lock.lib.fence")
local Slots = require("lock.lib.slots")
local Holders = require("lock.lib.holders")
local Term = require("lock.lib.term")

local Admission = {}

local KEPT_FROM_ASK = {
  "ttl",
  "limit",
  "permits",
  "shared",
  "owner",
  "reentry",
  "fixed",
  "maxHold",
  "meta",
  "label",
  "group",
  "hasStep",
  "grace",
}

local function covers(holder, ask)
  local isAlone = not holder.shared and holder.limit == 1
  return isAlone or holder.shared == ask.shared and holder.permits >= ask.permits and holder.limit <= ask.limit
end

-- The caller's leases are its owner's, and those whose tokens it has. `joinsOnly` leaves out what it may not join.
local function ownLeases(record, ask, joinsOnly)
  local counts = ask.owner and ask.reentry ~= "wait" and not (joinsOnly and ask.reentry == "fail")
  local leases = counts and Holders.ofOwner(record, ask.owner) or {}
  for _, token in ipairs(ask.within or {}) do
    leases[#leases + 1] = Holders.find(record, token)
  end
  return leases
end

-- The fence that an owner's next lease shares: the highest that it has had since this one began.
local function sharedFence(holder)
  return holder.laterFence or integer(holder.fence + (holder.spareFences or 0))
end

-- The owner's lease that the ask can join, if there is one.
function Admission.joinable(record, ask)
  local best
  for _, holder in ipairs(ownLeases(record, ask, true)) do
    if covers(holder, ask) and (not best or sharedFence(holder) > sharedFence(best)) then
      best = holder
    end
  end
  return best
end

function Admission.wouldWaitForItself(record, ask)
  return #ownLeases(record, ask) > 0 and not Admission.joinable(record, ask)
end

-- The name of a limit of the store that another holder would pass.
function Admission.exceededLimit(record, ask)
  if record.tally.holders >= Limits.HOLDERS then
    return "holders"
  end
  if ask.owner and select(2, Holders.ofOwner(record, ask.owner)) >= Limits.LEASES_OF_OWNER then
    return "leases"
  end
end

-- The smallest limit among the asker and the holders applies, so callers that disagree never exceed anyone's.
function Admission.allows(record, ask)
  local tally = record.tally
  local sameMode = tally.readers == (ask.shared and tally.holders or 0)
  local fits = sameMode and tally.permits + ask.permits <= math.min(Holders.limit(record), ask.limit)
  local mayEnter = fits or Admission.joinable(record, ask) ~= nil
  return mayEnter and not record.state.evicting and not Admission.exceededLimit(record, ask)
end

-- An owner that joins its leases on every key keeps their fence. Any other lease gets a new one.
local function fenceFor(records, joined)
  local fence = joined[1] and sharedFence(joined[1])
  for position in ipairs(records) do
    if not fence or not joined[position] or sharedFence(joined[position]) ~= fence then
      return Fence.next(records)
    end
  end
  return fence
end

local function newHolder(ask, token, fence)
  local holder = { token = token, fence = fence, since = Clock.now, seq = 0 }
  for _, name in ipairs(KEPT_FROM_ASK) do
    holder[name] = ask[name]
  end
  holder.cap = ask.maxHold and Clock.now + ask.maxHold
  holder.expires = 0
  return holder
end

local function join(record, holder, mate)
  holder.joined = true
  Holders.addBeside(record, holder, mate)
  for _, other in ipairs(record.bySlot[holder.slot]) do
    if sharedFence(other) < holder.fence then
      other.laterFence = holder.fence
      Holders.update(record, other)
    end
  end
end

-- Makes the token a holder of each record. It gives the lease's parts, one for each, and the caller writes the terms.
function Admission.enter(records, ask, token, ticket)
  local arrival = ask.grace and (ticket or Fence.next(records))
  local joined = {}
  for position, record in ipairs(records) do
    joined[position] = Admission.joinable(record, ask)
  end
  local fence = fenceFor(records, joined)
  local parts = {}
  for position, record in ipairs(records) do
    local holder = newHolder(ask, token, fence)
    holder.arrival = arrival
    Waste.noteGrant(record.state, ticket ~= nil or record.tally.waiters == 0)
    if ask.turns then
      -- Each later turn in the caller's process has the next fence.
      holder.spareFences = ask.turns - 1
      Fence.raise(record, fence + holder.spareFences)
    end
    if joined[position] then
      join(record, holder, joined[position])
    else
      holder.slot = Slots.take(record)
      Holders.include(record, holder)
    end
    parts[position] = { record = record, holder = holder, position = record.position }
  end
  return parts
end

-- The grant, as a reply or a wake-up gives it. `indexes` are the places of its keys in the caller's list.
function Admission.describe(parts)
  local grant = Term.describe(parts)
  grant.status = "granted"
  grant.fence = parts[1].holder.fence
  grant.slot = parts[1].holder.slot
  grant.spareFences = parts[1].holder.spareFences
  grant.indexes = {}
  for position, part in ipairs(parts) do
    grant.indexes[position] = part.position
  end
  return grant
end

return Admission
