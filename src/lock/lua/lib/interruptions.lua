-- Asking callers to stop. Only a caller whose ask has a `grace` can be interrupted. An interruption is `{ reason? }`.
--
-- Callers are ordered by their arrival: a waiter's ticket, which it keeps as a holder's `arrival`. The record notes up
-- to which arrival they are interrupted, so one write covers a crowd, and no copy of it can strike a later caller.
-- A holder is marked and keeps the key. A waiter is taken out of the queue.
local Entries = require("lock.lib.entries")
local Holders = require("lock.lib.holders")
local Queue = require("lock.lib.queue")
local Record = require("lock.lib.record")
local Wakeups = require("lock.lib.wakeups")

local Interruptions = {}

-- A later note covers the same callers, so dropping the oldest loses only its reason.
local MOST_NOTES = 4

local function addNote(record, upTo, reason)
  local notes = record.state.interruptions or {}
  if #notes == 0 or upTo > notes[#notes].upTo then
    table.insert(notes, { upTo = upTo, reason = reason })
    record.state.interruptions = { unpack(notes, math.max(#notes - MOST_NOTES + 1, 1)) }
    record.changed = true
  end
end

-- The first interruption of a caller that arrived then.
function Interruptions.since(record, arrival)
  for _, note in ipairs(arrival and record.state.interruptions or {}) do
    if arrival <= note.upTo then
      return { reason = note.reason }
    end
  end
end

function Interruptions.latest(record)
  local notes = record.state.interruptions
  return notes and { reason = notes[#notes].reason }
end

function Interruptions.of(record, entry)
  if entry.ticket then
    return record.state.interruptions and Entries.askOf(entry).grace and Interruptions.since(record, entry.ticket)
  end
  return entry.grace and (entry.interrupted or Interruptions.since(record, entry.arrival))
end

function Interruptions.tell(record, entry, interruption)
  if entry.ticket then
    Queue.remove(record, entry)
    Record.bury(record, entry.token)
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

return Interruptions
