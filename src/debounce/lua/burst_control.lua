-- Flushes or cancels the items that no run has. See lock/lua/lib/request.lua for KEYS and ARGV.
--
-- The step's keys: the burst; a marker for this request. Its arguments: the terms; "flush" or "cancel".
-- Reply: `{ last, hasCallers }`, where `last` is the last of those items, with a `view` for a flush; or `{}` if there
-- is none. See lib/burst.lua.
local onlyOnce = require("redis.lib.only_once")
local Request = require("lock.lib.request")
local Record = require("lock.lib.record")
local Step = require("lock.lib.step")
local Burst = require("debounce.lib.burst")
local Run = require("debounce.lib.run")
local useUp = require("debounce.lib.use_up")

local burst = Burst.open(Step.keys[1], cjson.decode(Step.args[1]))
local state = burst.state
local isRunning = Run.isAlive(state, Record.open(1))
local first = isRunning and state.upTo + 1 or Run.firstKept(burst)

local function decide()
  return first <= state.last and { last = state.last, hasCallers = state.last > state.taken } or {}
end

local function flush(last, hasCallers)
  -- All that there is was left by a run. It waits again, so that the caller can tell when another run has it.
  if not isRunning and not hasCallers and state.taken == last then
    state.attempt = state.runner
    state.taken = first - 1
  end
  state.ripe = math.max(state.ripe, last)
  Burst.save(burst)
end

-- The run may yet leave its own items, and the marks allow no gap after those. So the later ones are emptied, and go
-- the way of the run's. `cancelled` tells their callers, who need not wait to hear that it has begun.
local function cancelBehindRun(last)
  for from = first, last, Burst.FULL do
    local fields = {}
    for _, name in ipairs(Burst.fields("item", from, math.min(from + Burst.FULL - 1, last))) do
      table.insert(fields, name)
      table.insert(fields, "")
    end
    redis.call("HSET", burst.key, unpack(fields))
  end
  local isSequel = state.cancelled and state.cancelled.last == state.upTo
  state.cancelled = { after = isSequel and state.cancelled.after or state.upTo, last = last }
  state.taken = state.taken == state.upTo and last or state.taken
  state.ripe = math.max(state.ripe, last)
  state.upTo = last
  Burst.save(burst)
end

local function act(answer)
  if not answer.last then
    return
  end
  -- A script that was killed is run again, and the burst may have moved on meanwhile.
  local last = math.min(answer.last, state.last)
  if Step.args[2] == "flush" then
    flush(last, answer.hasCallers)
    answer.view = Burst.view(burst)
  elseif last >= first and isRunning then
    cancelBehindRun(last)
  elseif last >= first then
    useUp(burst, last)
  end
end

return onlyOnce(Step.keys[2], Request.sent, decide, act)
