-- Ends a lease or a wait, and hands the keys on. See request.lua for KEYS and ARGV.
--
-- ARGV[2]: the lease's fence, or 0 for a wait. The request: `{ cooldown?, held?, keepsLease? }`.
-- With `keepsLease`, only a step runs. With `held`, only that many of the locks
-- are the lease's, and the others are the rest of its pool.
-- Reply: `{ held }`, which is false if the lease had been taken away.
local Clock = require("redis.lib.clock")
local Reply = require("redis.lib.reply")
local Request = require("lock.lib.request")
local Holders = require("lock.lib.holders")
local Queue = require("lock.lib.queue")
local Record = require("lock.lib.record")
local Term = require("lock.lib.term")
local Waste = require("lock.lib.waste")
local HandOver = require("lock.lib.hand_over")

local Release = {}

-- A cooldown is a holder that nobody can renew, join or release. It keeps the slot, and counts as the lease did.
local function startCooldown(record, holder)
  local cooldown = { id = "cooldown-" .. holder.token, cooling = true, expires = 0 }
  for _, name in ipairs({ "fence", "since", "seq", "slot", "ttl", "limit", "permits", "shared", "meta", "label" }) do
    cooldown[name] = holder[name]
  end
  Holders.addBeside(record, cooldown, holder)
  Term.write(record, cooldown, { ends = Clock.now + Request.cooldown })
end

local function endOn(record)
  local holder = Holders.find(record, Request.token)
  if ARGV[2] == "0" then
    Waste.noteWithdrawal(record.state, holder ~= nil, record.headBefore == Request.token)
  end
  if holder and Request.cooldown then
    startCooldown(record, holder)
  end
  if holder then
    Holders.remove(record, holder)
  end
  Queue.leave(record, Request.token)
  Record.bury(record, Request.token)
end

-- `step` may have a function `before(stands, holder)`, which runs while the keys are still taken. `stands` is true if
-- the lease with this fence has them all. What it gives is the reply's `outcome`. It must be safe to run again.
function Release.run(step)
  local records = {}
  local stands = true
  local held = true
  local hasWaiters = false
  for position = 1, Request.held or Request.locks do
    local record = Record.open(position)
    local holder = Holders.find(record, Request.token)
    records[position] = record
    stands = stands and holder ~= nil and holder.fence == ARGV[2]
    -- A lease that is missing from a record older than its fence was ended by an earlier copy of this request, or
    -- expired, which its holder knows from its own clock. Lost data and a forced release make the record younger.
    held = held and (holder ~= nil or tonumber(record.state.born) <= tonumber(ARGV[2]))
    hasWaiters = hasWaiters or record.tally.waiters > 0
  end
  local outcome = step.before and step.before(stands, Holders.find(records[1], Request.token))
  if Request.keepsLease then
    return Reply.encode({ held = stands, outcome = outcome })
  end
  for _, record in ipairs(records) do
    endOn(record)
  end
  -- With the rest of its pool, this script can hand a key straight to the pool's next waiter.
  for position = #records + 1, hasWaiters and Request.locks or 0 do
    records[position] = Record.open(position)
  end
  HandOver.commit(records)
  return Reply.encode({ held = held, outcome = outcome })
end

return Release
