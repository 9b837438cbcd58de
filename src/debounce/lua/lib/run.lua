-- What a burst's state says of its runs, beside the marks of lib/burst.lua:
--   failed, endedAt  the last run left its items, and when
--   failures         with `attempts`: the last item of each recent run that threw or crashed, oldest first. A run has
--                    all that earlier runs left, so an item has been in those whose entry is not below its number
--   message          of the last of those runs' error, as JSON, unless it crashed
--   attempt          the runner has said that it is about to call `run`, if this is its lease
local Clock = require("redis.lib.clock")
local Tombstones = require("lock.lib.tombstones")
local Holders = require("lock.lib.holders")

local Run = {}

-- Whether the runner still holds the key, whose lock is `record`.
function Run.isAlive(state, record)
  local holder = Holders.some(record)[1]
  return holder ~= nil and holder.token ~= nil and Tombstones.idOf(holder.token) == state.runner
end

-- The first item of the next run. What a failed run left is passed over once it has been kept for long enough. Nothing
-- says when a run crashed, so its items are kept for as long as the hash is.
function Run.firstKept(burst)
  local state = burst.state
  local keepsLeftovers = state.runner or state.failed and Clock.now < state.endedAt + burst.terms.keep
  return math.max(keepsLeftovers and state.first or state.taken + 1, state.done + 1)
end

-- Counts the runner's run against its items.
function Run.countFailure(burst, message)
  local state = burst.state
  if not burst.terms.attempts then
    return
  end
  state.message = message
  state.failures = state.failures or {}
  table.insert(state.failures, state.upTo)
  while #state.failures > burst.terms.attempts do
    table.remove(state.failures, 1)
  end
end

return Run
