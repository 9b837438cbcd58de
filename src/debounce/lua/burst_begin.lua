-- The acquire script for a burst: if the caller's item is due, the caller is granted the items that are due with it.
--
-- The step's key: the burst. Its arguments: the terms; the number of the caller's item. See lib/burst.lua.
-- Verdict: a view, or `{ isGone }`. A refusal's outcome: a view. A grant's outcome: `Batch` in burst.ts.
local Clock = require("redis.lib.clock")
local Request = require("lock.lib.request")
local Tombstones = require("lock.lib.tombstones")
local Step = require("lock.lib.step")
local Burst = require("debounce.lib.burst")
local Run = require("debounce.lib.run")
local Acquire = require("lock.lib.acquire")

local ABANDONED_AFTER = 10000

local burst = Burst.open(Step.keys[1], cjson.decode(Step.args[1]))
local number = tonumber(Step.args[2])
local state = burst.state
local runner = Tombstones.idOf(Request.token)

-- The callers of the next run's items have all gone, so a later one takes everything up to its own.
local function isAbandoned()
  return Clock.now > math.max(state.firstAt + burst.terms.maxWait, state.endedAt or 0) + ABANDONED_AFTER
end

local function isDue()
  return number <= state.ripe
    or (number <= state.ripe + Burst.FULL or isAbandoned()) and Burst.dueAt(burst) <= Clock.now
end

local function check()
  if number > state.last then
    return { isGone = true }
  end
  local isCancelled = state.cancelled and state.cancelled.after < number and number <= state.cancelled.last
  if number <= state.taken or isCancelled or not isDue() then
    return Burst.view(burst)
  end
end

local function begin()
  -- A runner that never came as far as `run` has not crashed in it.
  if state.runner and (state.attempt == state.runner or state.taken == state.upTo) then
    Run.countFailure(burst)
  end
  state.first = Run.firstKept(burst)
  state.hasCompany = state.ripe > state.taken or state.last > state.taken + 1 or nil
  if number > state.ripe then
    state.ripe = math.max(math.min(state.last, state.ripe + Burst.FULL), number)
  end
  state.upTo = state.ripe
  state.runner = runner
  state.caller = nil
  Burst.save(burst)
end

local function isRunning()
  return state.runner == runner
end

local function outcome(answer)
  if answer.status == "busy" then
    Burst.prolong(burst)
    return Burst.view(burst)
  end
  if answer.status ~= "granted" then
    return nil
  end
  return {
    first = state.first,
    last = state.upTo,
    largest = state.largest,
    items = Burst.page(burst.key, state.first, state.upTo, state.largest),
    hasCompany = state.hasCompany,
    failures = state.failures,
    message = state.message,
  }
end

return Acquire.run({ check = check, begin = begin, isRunning = isRunning, outcome = outcome })
