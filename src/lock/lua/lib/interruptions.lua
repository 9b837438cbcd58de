-- Asking callers to stop. Only a caller whose ask has a `grace` can be interrupted. An interruption is `{ reason? }`.
--
-- Callers are ordered by their arrival: a waiter's ticket, which it keeps as a holder's `arrival`. The record notes up
-- to which arrival they are interrupted, so one write covers a crowd, and no copy of it can strike a later caller.
-- A holder is marked and keeps the key. A waiter is taken out of the queue.
local Tombstones = require("lock.lib.tombstones")
local Entries = require("lock.lib.entries")
local Holders = require("lock.lib.holders")
local Queue = require("lock.lib.queue")
local Record = require("lock.lib.record")
local Wakeups = require("lock.lib.wakeups")

local Interruptions = {}

-- A later note covers the same callers, so dropping the oldest loses only its reason.
local MOST_NOTES = 4
-- On the tombstone of a waiter that was interrupted.
local MARK = "!"

local function addNote(record, upTo, reason)
  local notes = record.state.interruptions or {}
  if #notes == 0 or upTo > notes[#notes].upTo then
    table.insert(notes, { upTo = upTo, reason = reason })
    record.state.interruptions = { unpack(notes, math.max(#notes - MOST_NOTES + 1, 1)) }
    record.changed = true
  end
end

-- The first interruption of a caller that arrived then.
local function since(record, arrival)
  for _, note in ipairs(arrival and record.state.interruptions or {}) do
    if arrival <= note.upTo then
      return { reason = note.reason }
    end
  end
end

-- For a waiter that was taken out of the queue before it had heard its ticket.
local function ofTombstone(record, token)
  local notes = record.state.interruptions
  return notes and Tombstones.markOf(record.state, token) == MARK and { reason = notes[#notes].reason }
end

function Interruptions.of(record, entry)
  if entry.ticket then
    return record.state.interruptions and Entries.askOf(entry).grace and since(record, entry.ticket)
  end
  return entry.grace and (entry.interrupted or since(record, entry.arrival))
end

function Interruptions.tell(record, entry, interruption)
  if entry.ticket then
    Queue.remove(record, entry)
    Record.bury(record, entry.token, MARK)
  else
    entry.interrupted = interruption
    Holders.update(record, entry)
  end
  Wakeups.add(entry, { status = "interrupted", reason = interruption.reason })
end

-- Interrupts those that had arrived by `upTo`, and tells those of them that are in memory. Says whether there was any.
function Interruptions.upTo(record, upTo, reason)
  addNote(record, upTo, reason)
  local wasAny = false
  for _, entries in ipairs({ { unpack(record.holders) }, { unpack(record.waiters) } }) do
    for _, entry in ipairs(entries) do
      local interruption = Interruptions.of(record, entry)
      if interruption and (entry.ticket or entry.arrival) <= upTo then
        Interruptions.tell(record, entry, interruption)
        wasAny = true
      end
    end
  end
  return wasAny
end

-- The interruption that a request of an interruptible caller finds, if there is one.
function Interruptions.ofCaller(records, token, ticket)
  local isHolder = false
  for _, record in ipairs(records) do
    isHolder = isHolder or Holders.find(record, token) ~= nil
  end
  for _, record in ipairs(records) do
    local holder = Holders.find(record, token)
    -- A pool's holder has left the queues of its other keys.
    local isThere = holder or not isHolder
    local found = holder and Interruptions.of(record, holder)
      or isThere and (since(record, ticket) or ofTombstone(record, token))
    if found then
      return found
    end
  end
end

return Interruptions
