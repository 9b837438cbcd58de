-- Grants keys to their waiters, and tells the next waiter when to look. The script's own caller is left out.
local Clock = require("redis.lib.clock")
local Limits = require("lock.lib.limits")
local Request = require("lock.lib.request")
local Entries = require("lock.lib.entries")
local Holders = require("lock.lib.holders")
local Queue = require("lock.lib.queue")
local Record = require("lock.lib.record")
local Term = require("lock.lib.term")
local Admission = require("lock.lib.admission")
local Interruptions = require("lock.lib.interruptions")
local Waste = require("lock.lib.waste")
local Wakeups = require("lock.lib.wakeups")

local HandOver = {}

local admissionsLeft = Limits.BATCH

local function couldEnter(record, waiter)
  return waiter.token ~= Request.token and waiter.alive > Clock.now and Admission.allows(record, Entries.askOf(waiter))
end

-- The grant ends when its waiter would have been found dead, so dead waiters time out together. One that polls
-- has until then to find its grant, however short its ttl.
local function grant(waiter, taken, queuedOn)
  local ask = Entries.askOf(waiter)
  local places = {}
  for _, record in ipairs(queuedOn) do
    local entry = Queue.find(record, waiter.token)
    places[record] = Entries.askOf(entry).place
    Queue.remove(record, entry)
  end
  table.sort(taken, function(one, other)
    return places[one] < places[other]
  end)
  local parts = Admission.enter({ unpack(taken, 1, ask.count or 1) }, ask, waiter.token, waiter.ticket)
  local joined = false
  for _, part in ipairs(parts) do
    local ends = math.min(Term.fullEnd(part.record, part.holder), waiter.alive)
    Term.write(part.record, part.holder, { ends = ends, provisional = true, keptUntil = ask.polls and waiter.alive })
    part.position = places[part.record] or 1
    joined = joined or part.holder.joined
  end
  -- A lease that joins others may extend them or end with them, which its own request settles.
  if joined then
    Wakeups.lookIn(waiter, 0)
  else
    Wakeups.add(waiter, Admission.describe(parts))
  end
  admissionsLeft = admissionsLeft - #queuedOn
end

-- A waiter on several keys can be granted them only by a script that has all of its keys, since a script may touch
-- no others. Gives the records that it can enter now and all in which it stands, or nil.
local function groupRecords(records, waiter)
  local ask = Entries.askOf(waiter)
  if not ask.size or ask.size > #records then
    return nil
  end
  local free = {}
  for _, record in ipairs(records) do
    local head = Queue.head(record)
    if head and head.token == waiter.token and couldEnter(record, head) then
      table.insert(free, record)
    end
  end
  local queuedOn = {}
  for _, record in ipairs(#free >= ask.count and records or {}) do
    if Queue.find(record, waiter.token) then
      table.insert(queuedOn, record)
    end
  end
  if #queuedOn == ask.size then
    return free, queuedOn
  end
end

local function admitHead(records, record)
  local waiter = Queue.head(record)
  if not waiter or not couldEnter(record, waiter) then
    return false
  end
  if admissionsLeft <= 0 then
    record.unsettled = true
    return false
  end
  local interruption = Interruptions.of(record, waiter)
  if interruption then
    admissionsLeft = admissionsLeft - 1
    Interruptions.tell(record, waiter, interruption)
    return true
  end
  if Waste.isOpen(record.state) then
    return false
  end
  local taken = { record }
  local queuedOn = { record }
  if Entries.askOf(waiter).group then
    taken, queuedOn = groupRecords(records, waiter)
  end
  if taken then
    grant(waiter, taken, queuedOn)
  end
  return taken ~= nil
end

-- Admits waiters from the head of each queue. A grant on several keys changes the heads of the others.
function HandOver.admitWaiters(records)
  repeat
    local admitted = false
    for _, record in ipairs(records) do
      while admitHead(records, record) do
        admitted = true
      end
    end
  until not admitted
end

-- Whether a caller may enter ahead of the head of the queue.
function HandOver.mayPass(passes, head)
  return passes == "all" or passes == "groups" and Entries.askOf(head).group == true
end

local function admitPassers(record, head)
  -- An open key is not handed to these either. Its head is about to ask, unless that waits for other keys too.
  if Waste.isOpen(record.state) and couldEnter(record, head) and not Entries.askOf(head).group then
    return
  end
  for _, waiter in ipairs(Queue.passers(record)) do
    local ask = Entries.askOf(waiter)
    if waiter ~= head and HandOver.mayPass(ask.passes, head) and couldEnter(record, waiter) then
      if ask.group or admissionsLeft <= 0 or Interruptions.of(record, waiter) then
        Wakeups.lookIn(waiter, 0)
      else
        grant(waiter, { record }, { record })
      end
    end
  end
end

-- The head is told when the lease in its way ends, if that is or was before its next heartbeat.
local function adviseHead(record, head)
  local due = couldEnter(record, head) and Clock.now or Holders.expiries(record) or Clock.now
  local dueBefore = head.token == record.headBefore and record.expiryBefore or due
  if head.token ~= Request.token and math.min(due, dueBefore) < Clock.now + Limits.HEARTBEAT then
    Wakeups.lookIn(head, math.max(due - Clock.now, 0))
  end
end

-- How every script that may change a lock ends: hand the keys on, write, and only then publish.
function HandOver.commit(records)
  HandOver.admitWaiters(records)
  for _, record in ipairs(records) do
    local head = Queue.head(record)
    if head and (record.holdersChanged or head.token ~= record.headBefore) then
      if record.tally.permits < Holders.limit(record) then
        admitPassers(record, head)
      end
      adviseHead(record, head)
    end
    record.head = head
  end
  for _, record in ipairs(records) do
    if record.changed then
      Record.save(record)
    end
  end
  Wakeups.publish()
end

return HandOver
