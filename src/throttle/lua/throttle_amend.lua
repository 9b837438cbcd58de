-- Pauses a key, changes what a call costs, or takes the call out.
--
-- KEYS: the record; a marker for this request.
-- ARGV: when the request was sent; `{ pause = { "for" or "until", milliseconds } }`, or `{ place, calls, costs }`, with
-- what to add to the count of calls and, by the window's name, to the cost.
local Clock = require("redis.lib.clock")
local onlyOnce = require("redis.lib.only_once")
local Timeline = require("throttle.lib.timeline")
local Record = require("throttle.lib.record")

local amendment = cjson.decode(ARGV[2])
local isFirstRun = false

local function decide()
  isFirstRun = true
  local pause = amendment.pause or { "until", 0 }
  return { pausedUntil = pause[2] + (pause[1] == "for" and Clock.now or 0) }
end

-- A run that was killed may have saved. So a later one may charge again, and gives nothing back.
local function act(answer)
  local record = Record.read(KEYS[1])
  record.pausedUntil = math.max(record.pausedUntil, answer.pausedUntil)
  for name, cost in pairs(amendment.costs or {}) do
    if isFirstRun or cost > 0 then
      Timeline.change(Record.timelineOf(record, name, amendment.place), amendment.place.time, amendment.calls, cost)
    end
  end
  Record.save(KEYS[1], record)
end

return onlyOnce(KEYS[2], tonumber(ARGV[1]), decide, act)
