-- All that Redis keeps for one key of a throttle, in one string: `{ pausedUntil, latest?, windows }`. Each window,
-- under a name made of its length and unit, is `{ per, started, lines }`. No limit is stored, so each call is judged by
-- its own. `latest` is the line and the start of a waiter that was let in ahead of time, which lower lines do not pass.
--
-- `started` is the timeline of the calls that were let in, and it alone keeps the limit. `lines` are timelines of the
-- turns that waiters were told. They keep the order, so a mistake in them costs time and never breaks the limit.
local Clock = require("redis.lib.clock")
local integer = require("redis.lib.integer")
local Timeline = require("throttle.lib.timeline")

local Record = {}

-- Drops what no longer counts, and gives the time until nothing does.
local function tidy(record)
  local ends = record.pausedUntil
  for name, window in pairs(record.windows) do
    local last = 0
    for _, timeline in ipairs({ window.started, unpack(window.lines) }) do
      Timeline.dropUpTo(timeline, Clock.now - window.per)
      last = math.max(last, Timeline.endOf(timeline))
    end
    record.windows[name] = last > 0 and window or nil
    ends = math.max(ends, last + window.per)
  end
  return ends - Clock.now
end

function Record.read(key)
  local text = redis.call("GET", key)
  local record = text and cjson.decode(text) or { pausedUntil = 0, windows = {} }
  tidy(record)
  return record
end

function Record.save(key, record)
  local life = math.max(tidy(record), 1)
  redis.call("SET", key, cjson.encode(record), "PX", integer(life))
end

-- The timeline that has a call's place: `{ line, time }`, with no line once the call has been let in.
function Record.timelineOf(record, name, place)
  local window = record.windows[name] or { started = {}, lines = {} }
  return not place.line and window.started or window.lines[place.line] or {}
end

return Record
