-- Notes how far a runner has come. It does nothing once that run has ended.
--
-- KEYS: the burst. ARGV: the terms; the id of the runner's lease; "about to run" or "running". See lib/burst.lua.
local Reply = require("redis.lib.reply")
local Burst = require("debounce.lib.burst")

local burst = Burst.open(KEYS[1], cjson.decode(ARGV[1]))
local state = burst.state

if state.runner == ARGV[2] then
  state.attempt = state.runner
  state.taken = ARGV[3] == "running" and state.upTo or state.taken
  Burst.save(burst)
end

return Reply.encode({})
