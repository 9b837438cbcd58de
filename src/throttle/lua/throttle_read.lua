-- Writes nothing. KEYS: the record. Reply: `{ paused, used }`, with the cost that has started in each window, by name.
local Clock = require("redis.lib.clock")
local Reply = require("redis.lib.reply")
local Timeline = require("throttle.lib.timeline")
local Record = require("throttle.lib.record")

local record = Record.read(KEYS[1])
local used = {}
for name, window in pairs(record.windows) do
  used[name] = Timeline.total(window.started, 0, 0)
end
return Reply.encode({ paused = math.max(record.pausedUntil - Clock.now, 0), used = used })
