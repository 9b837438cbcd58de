-- Renews a lease on all of its keys or none. It never adds a holder, so nothing that has ended comes back.
-- See request.lua for KEYS and ARGV.
--
-- ARGV[2]: the lease's fence, or 0 for any.
-- The request: `{ kind, ttl, seq?, maxHold?, interruptible?, claim? }`, where `kind` is
--   prolong  leave at least `ttl`
--   set      leave exactly `ttl`
--   resume   prolong, for a new holder of the handle, which has no `seq` yet
-- Renewals may arrive in any order, so `seq` numbers them. Only the newest may shorten a lease, and none from before
-- that one (`cut`) lengthens it again.
-- `maxHold` limits a lease that had no limit in the store.
-- `interruptible` is `{ grace, arrival, channel? }`: where it listens, and what an earlier release's
-- hand-over drops.
-- `claim` is `{ uses, by }`, from the resume of a single-use handle. A holder counts such resumes in `uses`, and a
-- handle is good only while that count is what it was when the handle was made. `by` names the call, for a resend.
-- Reply: `{ held: false }`, or `{ held: true, expires, final?, seq, uses?, owned, grace?, interrupted? }`.
local Clock = require("redis.lib.clock")
local Reply = require("redis.lib.reply")
local Limits = require("lock.lib.limits")
local Request = require("lock.lib.request")
local Holders = require("lock.lib.holders")
local Record = require("lock.lib.record")
local Term = require("lock.lib.term")
local Interruptions = require("lock.lib.interruptions")
local HandOver = require("lock.lib.hand_over")

-- A resume skips past every number that the earlier holder may still have in flight.
local RESUME_GAP = 1000000

local function hasFence(holder, fence)
  local first = tonumber(holder.fence)
  return fence == 0 or fence >= first and fence <= first + (holder.spareFences or 0)
end

local function isUsedUp(holder)
  return Request.claim and (holder.uses or 0) > Request.claim.uses and holder.usedBy ~= Request.claim.by
end

local function renewOn(record, holder)
  local seq = Request.kind == "resume" and holder.seq + RESUME_GAP or Request.seq
  if seq <= (holder.cut or 0) then
    return
  end
  local shortens = Request.kind == "set" and seq > holder.seq
  -- A renewal that was sent before this grant is the late copy of an earlier lease's, and confirms nothing.
  local confirms = not holder.promised or Request.seen >= holder.since
  local ttl = confirms and Request.ttl or math.min(Request.ttl, Limits.ALIVE)
  holder.cap = holder.cap or Request.maxHold and Clock.now + Request.maxHold
  Term.write(record, holder, { ends = Clock.now + ttl, provisional = not confirms, withdrawn = shortens })
  if Request.interruptible and seq > holder.seq then
    holder.grace = Request.interruptible.grace
    holder.arrival = holder.arrival or Request.interruptible.arrival
    holder.channel = Request.interruptible.channel
  end
  if Request.claim then
    holder.uses = Request.claim.uses + 1
    holder.usedBy = Request.claim.by
  end
  holder.seq = math.max(holder.seq, seq)
  holder.cut = shortens and seq or holder.cut
end

local function renew()
  local records = Record.openAll()
  local parts = {}
  for position, record in ipairs(records) do
    local holder = Holders.find(record, Request.token)
    if not holder or not hasFence(holder, tonumber(ARGV[2])) or isUsedUp(holder) then
      return Reply.encode({ held = false })
    end
    parts[position] = { record = record, holder = holder }
  end

  local first = parts[1].holder
  local answer = { held = true, seq = 0, owned = first.owner ~= nil }
  for _, part in ipairs(parts) do
    renewOn(part.record, part.holder)
    answer.seq = math.max(answer.seq, part.holder.seq)
    answer.interrupted = answer.interrupted or Interruptions.of(part.record, part.holder)
  end
  local term = Term.describe(parts)
  answer.expires = term.expires
  answer.final = term.final
  answer.grace = first.grace
  answer.uses = first.uses
  HandOver.commit(records)
  return Reply.encode(answer)
end

return renew
