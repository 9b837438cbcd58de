-- Drops the items that no run has. See lock/lua/lib/request.lua for KEYS and ARGV.
--
-- The step's keys: the burst; a marker for this request. Its argument: the terms. See lib/burst.lua.
-- Reply: `{ last }`, the last of those items; or `{}` if there is none.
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
  return { last = first <= state.last and state.last or nil }
end

-- The run may yet leave its own items, and the marks allow no gap after those. So the later ones are emptied, and go
-- the way of the run's. `cancelled` tells their callers, who need not wait to hear that it has begun.
local function emptyBehindRun(last)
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
  local last = math.min(answer.last or 0, state.last)
  if last < first then
    return
  elseif isRunning then
    emptyBehindRun(last)
  else
    useUp(burst, last)
  end
end

return onlyOnce(Step.keys[2], Request.sent, decide, act)
