-- A key's waiters in ticket order, however they are stored. `record.tally` counts all of them, in memory or not.
local Clock = require("redis.lib.clock")
local Entries = require("lock.lib.entries")
local Index = require("lock.crowd.index")
local Reader = require("lock.crowd.reader")

local Queue = {}

-- Takes in a waiter without marking the record as changed.
function Queue.include(record, waiter)
  Entries.put(record, waiter)
  record.tally.waiters = record.tally.waiters + 1
end

function Queue.add(record, waiter)
  Queue.include(record, waiter)
  Entries.touch(record, waiter)
end

function Queue.remove(record, waiter)
  Entries.drop(record, waiter)
  record.tally.waiters = record.tally.waiters - 1
end

function Queue.find(record, token)
  Reader.load(record, { token })
  local waiter = record.byId[token]
  return waiter and waiter.ticket and waiter or nil
end

function Queue.leave(record, token)
  local waiter = Queue.find(record, token)
  if waiter then
    Queue.remove(record, waiter)
  end
end

-- In a crowd that is not yet pruned, the head may be dead.
function Queue.head(record)
  Reader.loadHead(record)
  return record.waiters[1]
end

-- How many waiters are in front. In a crowd, that is as of the start of the script, and is looked up only for a waiter
-- that polls. Any other is told the most that there can be.
function Queue.position(record, waiter)
  if record.crowd and waiter ~= Queue.head(record) then
    local member = Entries.askOf(waiter).polls and Index.queueMember(waiter.ticket, waiter.token)
    return member and redis.call("ZRANK", record.indexKey, member) or record.tally.waiters - 1
  end
  for position, other in ipairs(record.waiters) do
    if other == waiter then
      return position - 1
    end
  end
end

-- The waiters that may pass others. From a crowd, it gives the first batch.
function Queue.passers(record)
  Reader.loadPassers(record)
  local passers = {}
  for _, waiter in ipairs(record.waiters) do
    if string.find(waiter.askText, '"passes"', 1, true) and Entries.askOf(waiter).passes then
      table.insert(passers, waiter)
    end
  end
  return passers
end

-- No waiter counts as dead before this time. Nil if there is no waiter.
function Queue.firstDeath(record)
  local first = #record.waiters < record.tally.waiters and record.crowd.firstDeath or nil
  for _, waiter in ipairs(record.waiters) do
    first = math.min(first or waiter.alive, waiter.alive)
  end
  return first
end

-- Removes dead waiters, wherever they stand. From a crowd, it removes a batch.
function Queue.prune(record)
  local crowd = record.crowd
  if crowd and crowd.firstDeath and crowd.firstDeath <= Clock.now then
    crowd.firstDeath = Reader.loadOverdue(record, Index.ALIVE, Clock.now)
  end
  for position = #record.waiters, 1, -1 do
    if record.waiters[position].alive <= Clock.now then
      Queue.remove(record, record.waiters[position])
    end
  end
end

return Queue
