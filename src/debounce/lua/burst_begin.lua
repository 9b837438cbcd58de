-- The acquire script for a burst: if it is due, and the caller's item is in it, the caller takes it.
--
-- The step's key: the burst. Its argument: the terms. See lib/burst.lua.
-- Verdict, and a refusal's outcome: a view. A grant's outcome: `{ first, last, largest, items }`, with the first page.
local Clock = require("redis.lib.clock")
local Request = require("lock.lib.request")
local Tombstones = require("lock.lib.tombstones")
local Step = require("lock.lib.step")
local Burst = require("debounce.lib.burst")
local Acquire = require("lock.lib.acquire")

local ABANDONED_AFTER = 10000

local burst = Burst.open(Step.keys[1], cjson.decode(Step.args[1]))
local state = burst.state
local runner = Tombstones.idOf(Request.token)
-- An earlier try of this call took the burst, and its caller never heard.
local isRetry = state.caller == burst.terms.call

-- The callers of the next run's items have all gone, so a later one takes everything up to its own.
local function isAbandoned()
  return Clock.now > math.max(state.firstAt + burst.terms.maxWait, state.endedAt or 0) + ABANDONED_AFTER
end

local function check()
  if not burst.number then
    return { isGone = true }
  end
  local isNext = burst.number > state.taken and (burst.number <= state.taken + Burst.FULL or isAbandoned())
  if not isRetry and not (isNext and Burst.dueAt(burst) <= Clock.now) then
    return Burst.view(burst)
  end
end

local function begin()
  -- What a failed run left is passed over if it has been kept for long enough. The run's end deletes it. Nothing says
  -- when a run crashed, so its items are kept for as long as the hash is.
  local keepsLeftovers = state.runner or state.failed and Clock.now < state.endedAt + burst.terms.keep
  state.first = keepsLeftovers and state.first or state.taken + 1
  state.taken = isRetry and state.taken or math.max(math.min(state.last, state.taken + Burst.FULL), burst.number)
  state.runner = runner
  state.caller = burst.terms.call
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
  local items = Burst.page(burst.key, state.first, state.taken, state.largest)
  return { first = state.first, last = state.taken, largest = state.largest, items = items }
end

return Acquire.run({ check = check, begin = begin, isRunning = isRunning, outcome = outcome })
