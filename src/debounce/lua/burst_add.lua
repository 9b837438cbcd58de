-- Adds an item to a burst, once however often it is sent.
--
-- KEYS: the burst. ARGV: when the request was sent; the terms; the item. See lib/burst.lua.
-- Reply: a view with the item's `number`; or `{ status }`, which is late or full.
local Clock = require("redis.lib.clock")
local integer = require("redis.lib.integer")
local isRecent = require("redis.lib.recent")
local Reply = require("redis.lib.reply")
local Burst = require("debounce.lib.burst")

-- Runs that keep failing, or one that never ends, must not fill the database.
local MOST_ITEMS = 10000
-- Past that, one call in this time is let in, since only a caller can start the run that makes room.
local WHEN_FULL = 5000

local burst = Burst.open(KEYS[1], cjson.decode(ARGV[2]))
local state = burst.state

if burst.number then
  Burst.prolong(burst)
elseif not isRecent(tonumber(ARGV[1])) then
  return Reply.encode({ status = "late" })
elseif state.last - state.done >= MOST_ITEMS and Clock.now < state.lastAt + WHEN_FULL then
  return Reply.encode({ status = "full" })
else
  state.firstAt = state.last > state.ripe and state.firstAt or Clock.now
  state.lastAt = Clock.now
  state.last = state.last + 1
  state.largest = math.max(state.largest, #ARGV[3])
  burst.number = state.last
  local number = integer(burst.number)
  local call = burst.terms.call
  Burst.save(burst, "item:" .. number, ARGV[3], "call:" .. call, number, "from:" .. number, call)
end

local view = Burst.view(burst)
view.number = burst.number
return Reply.encode(view)
