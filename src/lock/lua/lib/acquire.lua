-- Takes keys, finds a grant that was handed over, or queues. It runs as phases, each of which gives the answer, or nil
-- to go on to the next. See request.lua for KEYS and ARGV.
--
-- ARGV[2]: the ask. The request: `{ kind, ticket?, resent?, maxWaiters?, echo?, fence? }`, where `kind` is
--   try        take the keys, or be refused for good and leave the queue
--   join       take them or queue, at the place of `ticket` if there is one. `echo` asks for a test wake-up
--   heartbeat  the same, from a waiter whose ask has not changed
--   offer      take them, or be refused and leave no trace
--   adopt      the same, with the `fence` that a quorum has agreed on
-- Reply: `{ status }`, which is granted, queued, busy, deadlock, interrupted, spoilt, late, again or decided.
-- See store/protocol.ts.
local Clock = require("redis.lib.clock")
local integer = require("redis.lib.integer")
local isRecent = require("redis.lib.recent")
local Reply = require("redis.lib.reply")
local Limits = require("lock.lib.limits")
local Request = require("lock.lib.request")
local Tombstones = require("lock.lib.tombstones")
local Entries = require("lock.lib.entries")
local Fence = require("lock.lib.fence")
local Holders = require("lock.lib.holders")
local Queue = require("lock.lib.queue")
local Record = require("lock.lib.record")
local Term = require("lock.lib.term")
local Admission = require("lock.lib.admission")
local Waste = require("lock.lib.waste")
local Wakeups = require("lock.lib.wakeups")
local Interruptions = require("lock.lib.interruptions")
local HandOver = require("lock.lib.hand_over")
local Place = require("lock.lib.place")

local Acquire = {}

-- What each kind of request does if the keys are taken: queue, or end for good and leave a tombstone, or neither.
local KINDS = {
  try = { ends = true },
  join = { queues = true },
  heartbeat = { queues = true },
  offer = {},
  adopt = {},
}

local kind = KINDS[Request.kind]
local ask = cjson.decode(ARGV[2])
local count = ask.count or 1
-- The last `also` keys of a pool are needed whichever others it takes.
local also = ask.also or 0

local function isNeeded(record)
  return count == Request.locks or record.position > Request.locks - also
end

-- A fresh request is not the late copy of one that has ended: if it had ended, its tombstone would be here.
local function isFresh(records)
  for _, record in ipairs(records) do
    if Request.sent <= Tombstones.horizon(record.state) then
      return false
    end
  end
  return math.abs(Clock.now - Request.sent) < Limits.FRESH
end

-- Whether this could be the copy of a request that has ended, and whose tombstone is gone. It is answered "late", and a
-- caller that is still there sends it again. So that no caller starves, each reason counts only once or twice.
local function isInDoubt(call)
  local resent = Request.resent or 0
  for _, record in ipairs(resent == 0 and call.records or {}) do
    -- A step's offer leaves no tombstone, so it may have been refused because of a holder that has left since.
    local mayHaveBeenRefused = ask.hasStep
      and Request.kind == "offer"
      and math.max(Request.sent, Request.seen) < Tombstones.latest(record.state)
    if mayHaveBeenRefused or Request.sent <= (record.state.forgotUpTo or 0) then
      return true
    end
  end
  return resent < 2 and not isRecent(Request.sent)
end

local function refuse(call, answer)
  Place.leave(call.records)
  for _, record in ipairs((kind.ends or kind.queues) and call.records or {}) do
    Record.bury(record, Request.token)
  end
  return answer
end

local function refuseAsBusy(call, blocked, limit)
  local answer = refuse(call, { status = "busy", retryAfter = 0, holders = 0, waiters = 0, limit = limit })
  for _, record in ipairs(blocked) do
    answer.retryAfter = math.max(answer.retryAfter, (Holders.expiries(record) or Clock.now) - Clock.now)
    answer.holders = math.max(answer.holders, record.tally.holders)
    answer.waiters = math.max(answer.waiters, record.tally.waiters)
  end
  answer.holder = Holders.describeOldest(blocked)
  return answer
end

-- What this grant did to the owner's other leases, for those of them that are in the caller's process.
local function noteExtended(call, holders)
  for _, holder in ipairs(holders) do
    local id = Tombstones.idOf(holder.token)
    call.extended = call.extended or {}
    local note = call.extended[id] or { keys = 0, expires = math.huge, seq = math.huge }
    note.keys = note.keys + 1
    note.expires = math.min(note.expires, Term.announced(holder))
    note.seq = math.min(note.seq, holder.seq)
    call.extended[id] = note
  end
end

local function granted(call, parts)
  for _, part in ipairs(Request.kind == "adopt" and parts or {}) do
    part.holder.fence = Request.fence > part.holder.fence and Request.fence or part.holder.fence
    Holders.update(part.record, part.holder)
    Fence.raise(part.record, tonumber(Request.fence))
  end
  local answer = Admission.describe(parts)
  answer.extended = call.extended
  return answer
end

local function askStep(call, hook)
  local verdict = call.step[hook] and call.step[hook](call.records)
  return verdict and refuse(call, { status = "decided", verdict = verdict })
end

-- It changes nothing, since the caller may have entered already. If not, the caller gives back what it has.
local function refuseIfInterrupted(call)
  local interruption = ask.grace and Interruptions.ofCaller(call.records, Request.token, call.ticket)
  return interruption and { status = "interrupted", reason = interruption.reason }
end

local function refuseIfEnded(call)
  for _, record in ipairs(call.records) do
    if Tombstones.has(record.state, Request.token) then
      return ask.hasStep and { status = "spoilt" } or refuseAsBusy(call, call.records)
    end
  end
end

-- The caller may hold the keys already: they were handed over, or this request was resent.
local function findGrant(call)
  local parts = {}
  for _, record in ipairs(call.records) do
    local holder = Holders.find(record, Request.token)
    if holder then
      table.insert(parts, { record = record, holder = holder, position = record.position })
    end
  end
  if #parts < count then
    -- Part of a grant is what a killed script leaves, or a forced release. The caller may still believe in that
    -- part, so only the caller can give it back.
    return #parts > 0 and { status = "spoilt" } or nil
  end
  if call.step.isRunning and not call.step.isRunning() then
    return { status = "spoilt" }
  end
  Place.leave(call.records)
  for _, part in ipairs(parts) do
    local holder = part.holder
    if holder.promised then
      holder.cap = holder.maxHold and math.max(holder.cap, Clock.now + holder.maxHold)
    end
    -- A request that has seen the time of the grant was sent after it, so it is no copy from before.
    if holder.promised or holder.seq == 0 and call.isFresh then
      noteExtended(call, Term.grant(part.record, holder, call.isFresh or Request.seen >= holder.since))
    end
  end
  return granted(call, parts)
end

local function refuseIfLate(call)
  if (kind.queues or call.ticket) and not Place.ticket(call.records) and isInDoubt(call) then
    return { status = "late" }
  end
end

local function consultStep(call)
  return askStep(call, "check")
end

-- An owner passes the queue, which may be waiting for the key that it holds. A pool has other keys to offer.
local function considerOwner(call)
  for _, record in ipairs(call.records) do
    if isNeeded(record) and not call.ticket and Admission.wouldWaitForItself(record, ask) then
      return refuse(call, { status = "deadlock" })
    end
    if isNeeded(record) and Admission.joinable(record, ask) then
      ask.passes = "all"
    end
  end
end

local function keepPlace(call)
  if call.ticket then
    call.lapsed = Place.keep(call.records, ask, call.ticket)
  end
end

-- A newcomer may have an open key in place of a head that could have it now.
local function mayRace(record, head)
  return Waste.isOpen(record.state) and not Request.ticket and Admission.allows(record, Entries.askOf(head))
end

local function isFreeForCaller(record)
  local head = Queue.head(record)
  local hasTurn = not head or head.token == Request.token or HandOver.mayPass(ask.passes, head) or mayRace(record, head)
  return (hasTurn or Admission.joinable(record, ask) ~= nil) and Admission.allows(record, ask)
end

-- Only a call's first request does it. Its rerun does too, since a killed script may not have published.
local function supersede(call, arrival)
  if ask.supersedes and not Request.ticket then
    Holders.some(call.records[1])
    Interruptions.upTo(call.records[1], integer(arrival - 1), "superseded")
    return true
  end
end

local function takeFreeKeys(call)
  if ask.passes ~= "all" then
    HandOver.admitWaiters(call.records)
  end
  local free = {}
  for _, record in ipairs(call.records) do
    if not isFreeForCaller(record) then
      table.insert(call.blocked, record)
    elseif isNeeded(record) or #free < count - also then
      table.insert(free, record)
    end
  end
  if #free < count then
    return nil
  end
  if not call.ticket and isInDoubt(call) then
    return { status = "late" }
  end
  local objection = askStep(call, "approve")
  if objection then
    return objection
  end
  Place.leave(call.records)
  call.hasEntered = true
  local parts = Admission.enter(free, ask, Request.token, call.ticket)
  for _, part in ipairs(parts) do
    noteExtended(call, Term.grant(part.record, part.holder, call.isFresh))
  end
  -- An earlier waiter may have lost its place, and be on its way back.
  supersede(call, parts[1].holder.arrival)
  return granted(call, parts)
end

-- Dead entries may be all that is in the way. Each request prunes more of them.
local function retryIfUnpruned(call)
  for _, record in ipairs(call.blocked) do
    if Record.hasBacklog(record) then
      return { status = "again" }
    end
  end
end

local function waitersThatStay(record)
  local staying = record.tally.waiters
  for _, waiter in ipairs(ask.supersedes and record.waiters or {}) do
    staying = staying - (Entries.askOf(waiter).grace and 1 or 0)
  end
  return staying
end

local function refuseIfFull(call)
  if call.ticket then
    return nil
  end
  for _, record in ipairs(call.records) do
    local limit = Admission.exceededLimit(record, ask)
    if kind.queues and waitersThatStay(record) >= math.min(Request.maxWaiters or math.huge, Limits.WAITERS) then
      limit = "waiters"
    end
    if limit then
      return refuseAsBusy(call, call.blocked, limit)
    end
  end
end

local function queueOrRefuse(call)
  if not kind.queues then
    return refuseAsBusy(call, call.blocked)
  end
  if not call.ticket then
    call.ticket = Fence.next(call.records)
    Place.keep(call.records, ask, call.ticket)
  end
  local hasSuperseded = supersede(call, call.ticket)
  if Request.echo then
    Wakeups.add(Queue.find(call.records[1], Request.token), { status = "echo" })
  end
  local answer = Place.describe(call.records, call.blocked, ask)
  if hasSuperseded and isFreeForCaller(call.records[1]) then
    answer.due = 0
  end
  answer.ticket = call.ticket
  answer.lapsed = call.lapsed
  return answer
end

local PHASES = {
  refuseIfInterrupted,
  refuseIfEnded,
  findGrant,
  refuseIfLate,
  consultStep,
  considerOwner,
  keepPlace,
  takeFreeKeys,
  retryIfUnpruned,
  refuseIfFull,
  queueOrRefuse,
}

-- A step is a feature's own work, in up to five functions. A request may be resent, or killed at any command.
--   check(records)    a verdict ends the call without a lease
--   approve(records)  the same, once the keys are known to be free
--   begin()           records that the caller's work has begun. Only the script that makes the grant calls it, and a
--                     token is granted once. So no copy of a request can begin work again that has ended
--   isRunning()       given with `begin`: whether the store has the caller's work as begun and not ended
--   outcome(answer)   what the reply carries for the feature
function Acquire.run(step)
  ask.hasStep = next(step) and true
  if ask.hasStep and not isRecent(Request.sent) then
    return Reply.encode({ status = "late" })
  end
  local records = Record.openAll()
  local call = { step = step, records = records, blocked = {}, isFresh = isFresh(records) }
  call.ticket = Request.ticket or kind.queues and Place.ticket(records) or nil
  local answer
  for _, phase in ipairs(PHASES) do
    answer = answer or phase(call)
  end
  HandOver.commit(records)
  if call.hasEntered and step.begin then
    step.begin()
  end
  answer.outcome = step.outcome and step.outcome(answer)
  return Reply.encode(answer)
end

return Acquire
