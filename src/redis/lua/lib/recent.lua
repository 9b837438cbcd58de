-- Whether a request was sent in the last few seconds, by its caller's estimate of the store's clock. What remembers a
-- request for 10 s or more can then tell all of its copies: any later one is not recent.
local Clock = require("redis.lib.clock")

local function isRecent(sent)
  return math.abs(Clock.now - sent) < 8000
end

return isRecent
