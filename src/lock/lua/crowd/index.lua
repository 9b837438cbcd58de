-- A crowd's index is one sorted set, cut into bands by score. Each member ends with the id of its entry.
local integer = require("redis.lib.integer")
local Entries = require("lock.lib.entries")

local WIDTH = 1e13

local Index = {
  -- Waiters by ticket. This band comes first, so that a member's rank is its place in the queue.
  QUEUE = 0,
  -- Waiters by the time when they count as dead. Only this score records it.
  ALIVE = WIDTH,
  -- Waiters that may pass others, by ticket.
  PASSERS = 2 * WIDTH,
  -- Holders by expiry.
  EXPIRY = 3 * WIDTH,
  -- Holders that may share a slot, by a hash of their family.
  FAMILY = 4 * WIDTH,
  -- Runs of free slots, by their first slot.
  VACANT = 5 * WIDTH,
}

function Index.queueMember(ticket, token)
  return "queue:" .. ticket .. ":" .. token
end

function Index.aliveMember(token)
  return "alive:" .. token
end

function Index.vacancyMember(vacancy)
  return "vacant:" .. integer(vacancy.first) .. ":" .. integer(vacancy.last)
end

function Index.idOf(member)
  return string.match(member, "[^:]+$")
end

-- Leases that share a slot are of one family, which is their owner unless they name another.
function Index.familyOf(holder)
  return holder.family or holder.owner
end

function Index.familyScore(family)
  local hash = 0
  for position = 1, #family do
    hash = (hash * 257 + string.byte(family, position)) % 999999999989
  end
  return Index.FAMILY + hash
end

-- The score of each member that stands for the entry.
function Index.membersOf(entry)
  local id = Entries.idOf(entry)
  local members = {}
  if entry.ticket then
    local arrival = math.floor(entry.ticket / 1000)
    members[Index.queueMember(entry.ticket, id)] = Index.QUEUE + arrival
    members[Index.aliveMember(id)] = Index.ALIVE + entry.alive
    if Entries.askOf(entry).passes then
      members["passer:" .. entry.ticket .. ":" .. id] = Index.PASSERS + arrival
    end
  else
    members["expiry:" .. id] = Index.EXPIRY + entry.expires
    if Index.familyOf(entry) then
      members["family:" .. id] = Index.familyScore(Index.familyOf(entry))
    end
  end
  return members
end

-- Up to `count` members of a band, after the first `offset`. Gives the members, and their scores within the band.
function Index.page(key, band, offset, count)
  local last = integer(band + WIDTH - 1)
  local flat = redis.call("ZRANGEBYSCORE", key, integer(band), last, "WITHSCORES", "LIMIT", offset, count)
  local members = {}
  local scores = {}
  for position = 1, #flat / 2 do
    members[position] = flat[2 * position - 1]
    scores[position] = flat[2 * position] - band
  end
  return members, scores
end

return Index
