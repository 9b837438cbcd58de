-- Makes the items that no run has due now. See lock/lua/lib/request.lua for KEYS and ARGV.
--
-- The step's keys: the burst; a marker for this request. Its argument: the terms. See lib/burst.lua.
-- Reply: `{ last, hasCallers, view }`, where `last` is the last of those items; or `{}` if there is none.
local onlyOnce = require("redis.lib.only_once")
local Request = require("lock.lib.request")
local Record = require("lock.lib.record")
local Step = require("lock.lib.step")
local Burst = require("debounce.lib.burst")
local Run = require("debounce.lib.run")

local burst = Burst.open(Step.keys[1], cjson.decode(Step.args[1]))
local state = burst.state
local isRunning = Run.isAlive(state, Record.open(1))

local function decide()
  local first = isRunning and state.upTo + 1 or Run.firstKept(burst)
  return first <= state.last and { last = state.last, hasCallers = state.last > state.taken } or {}
end

local function act(answer)
  if not answer.last then
    return
  end
  -- All that there is was left by a run. It waits again, so that the caller can tell when another run has it.
  if not isRunning and not answer.hasCallers and state.taken == answer.last then
    state.attempt = state.runner
    state.taken = Run.firstKept(burst) - 1
  end
  state.ripe = math.max(state.ripe, math.min(answer.last, state.last))
  Burst.save(burst)
  answer.view = Burst.view(burst)
end

return onlyOnce(Step.keys[2], Request.sent, decide, act)
