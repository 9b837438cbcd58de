-- The release script for an idempotent request: it records the ending, and wakes the duplicates.
--
-- The step's key: the stored request. Its arguments: the terms; the new state; the response. See lib/stored.lua.
-- Outcome: whether the store has this lease's ending.
local Reply = require("redis.lib.reply")
local Step = require("lock.lib.step")
local Stored = require("idempotency.lib.stored")
local Release = require("lock.lib.release")

local function before(stands)
  local state = Step.args[2]
  local head = Stored.read()
  local hasEnded = head.by == Stored.me and head.state ~= "running"
  -- A stream may end after the lease. No other request can have run since, because its state was final.
  local endsStream = hasEnded and head.state == "streaming" and (state == "done" or state == "unkept")
  if stands and not hasEnded or endsStream then
    Stored.write(state, head.attempt, Step.args[3], Stored.terms.keep)
  end
  Reply.publish(Stored.terms.channel, {})
  return stands or hasEnded
end

return Release.run({ before = before })
