-- The store's clock, read once for the whole script.
local time = redis.call("TIME")

local Clock = {}

Clock.microseconds = time[1] * 1000000 + time[2]
Clock.now = math.floor(Clock.microseconds / 1000)

return Clock
