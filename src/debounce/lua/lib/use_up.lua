-- Deletes the items that are done with, and later what is remembered of their calls.
local Clock = require("redis.lib.clock")
local Burst = require("debounce.lib.burst")

-- A call is recognised for at least this long after its run, by when no copy of it is recent.
local REMEMBERED = 20000

local function delete(burst, fields)
  for first = 1, #fields, Burst.FULL do
    redis.call("HDEL", burst.key, unpack(fields, first, math.min(first + Burst.FULL - 1, #fields)))
  end
end

-- `checkpoint` is how far the runs had come at `checkpointAt`. Once that is long ago, those calls can be forgotten.
local function sweep(burst)
  local state = burst.state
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
  delete(burst, others)
  delete(burst, fields)
  state.swept = upTo
  if upTo == (state.checkpoint or upTo) then
    state.checkpoint = state.done
    state.checkpointAt = Clock.now
  end
end

-- Saves the burst without the items up to `last`.
local function useUp(burst, last)
  local state = burst.state
  local doneBefore = state.done
  state.done = math.max(state.done, last)
  state.taken = math.max(state.taken, last)
  state.ripe = math.max(state.ripe, last)
  state.first = math.max(state.first or 0, state.done + 1)
  state.largest = state.last > state.done and state.largest or 0
  if state.done >= state.upTo then
    state.failures = nil
    state.message = nil
  end
  sweep(burst)
  Burst.save(burst)
  delete(burst, Burst.fields("item", doneBefore + 1, state.done))
end

return useUp
