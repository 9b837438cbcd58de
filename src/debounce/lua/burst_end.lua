-- The release script for a burst: a run that succeeded uses up its items, and one that failed leaves them.
--
-- The step's key: the burst. Its arguments: the terms; "succeeded" or "failed". See lib/burst.lua.
local Clock = require("redis.lib.clock")
local Request = require("lock.lib.request")
local Tombstones = require("lock.lib.tombstones")
local Step = require("lock.lib.step")
local Burst = require("debounce.lib.burst")
local Release = require("lock.lib.release")

-- A call is recognised for at least this long after its run, by when no copy of it is recent.
local REMEMBERED = 20000

local burst = Burst.open(Step.keys[1], cjson.decode(Step.args[1]))
local state = burst.state

local function delete(fields)
  for first = 1, #fields, Burst.FULL do
    redis.call("HDEL", burst.key, unpack(fields, first, math.min(first + Burst.FULL - 1, #fields)))
  end
end

-- `checkpoint` is how far the runs had come at `checkpointAt`. Once that is long ago, those calls can be forgotten.
local function sweep()
  if state.checkpoint and Clock.now < state.checkpointAt + REMEMBERED then
    return
  end
  local upTo = math.min(state.checkpoint or state.swept, state.swept + 2 * Burst.FULL)
  -- Items are named too, in case the script that should have deleted them was killed.
  local fields = Burst.fields("from", state.swept + 1, upTo)
  local calls = #fields > 0 and redis.call("HMGET", burst.key, unpack(fields)) or {}
  local others = Burst.fields("item", state.swept + 1, upTo)
  for _, call in ipairs(calls) do
    table.insert(others, "call:" .. (call or ""))
  end
  delete(others)
  delete(fields)
  state.swept = upTo
  if upTo == (state.checkpoint or upTo) then
    state.checkpoint = state.done
    state.checkpointAt = Clock.now
  end
end

-- A run whose lease has lapsed still counts, as long as no other has taken its items.
local function before()
  if state.runner ~= Tombstones.idOf(Request.token) then
    return
  end
  local doneBefore = state.done
  state.runner = nil
  state.caller = nil
  state.endedAt = Clock.now
  state.failed = Step.args[2] == "failed" or nil
  if not state.failed then
    state.done = state.taken
    state.largest = state.last > state.done and state.largest or 0
    sweep()
  end
  Burst.save(burst)
  delete(Burst.fields("item", doneBefore + 1, state.done))
end

return Release.run({ before = before })
