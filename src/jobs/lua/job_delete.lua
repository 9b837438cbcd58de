-- Deletes a pause or a `unique` marker.
--
-- KEYS: that key; a marker for this request. ARGV: when the request was sent.
-- Reply: `{ existed }`.
local onlyOnce = require("redis.lib.only_once")

local function decide()
  return { existed = redis.call("EXISTS", KEYS[1]) == 1 }
end

local function act()
  redis.call("DEL", KEYS[1])
end

return onlyOnce(KEYS[2], tonumber(ARGV[1]), decide, act)
