-- The release script for a burst: a run that succeeded uses up its items, and any other leaves them.
--
-- The step's key: the burst. Its arguments: the terms; "succeeded", "threw" or "unused"; `{ message?, givenUp? }`.
-- With `givenUp`, the items up to that one are used up, and the run's others wait for a run again.
-- Outcome: a view. See lib/burst.lua.
local Clock = require("redis.lib.clock")
local Request = require("lock.lib.request")
local Tombstones = require("lock.lib.tombstones")
local Step = require("lock.lib.step")
local Burst = require("debounce.lib.burst")
local Run = require("debounce.lib.run")
local useUp = require("debounce.lib.use_up")
local Release = require("lock.lib.release")

local burst = Burst.open(Step.keys[1], cjson.decode(Step.args[1]))
local how = Step.args[2]
local details = cjson.decode(Step.args[3])
local state = burst.state

local function giveUp(last)
  -- Cancelled items that follow go too, since they are no reason for a run.
  last = state.cancelled and state.cancelled.after == last and state.cancelled.last or last
  state.taken = math.max(last, state.done)
  useUp(burst, last)
end

local function endRun()
  state.runner = nil
  state.caller = nil
  state.endedAt = Clock.now
  state.failed = how ~= "succeeded" or nil
  if how == "succeeded" then
    return useUp(burst, state.upTo)
  end
  if how == "threw" then
    state.taken = state.upTo
    Run.countFailure(burst, details.message)
  end
  if details.givenUp then
    return giveUp(details.givenUp)
  end
  Burst.save(burst)
end

-- A run whose lease has lapsed still counts, as long as no other has been granted its items.
local function before()
  if state.runner == Tombstones.idOf(Request.token) then
    endRun()
  end
  return Burst.view(burst)
end

return Release.run({ before = before })
