-- Deletes a pause, or `unique` markers.
--
-- KEYS: a marker for this request; the keys, at most 100.
-- ARGV: when the request was sent; for each key, the text that it must hold to be deleted, or "" for any.
-- Reply: `{ count }`, of those deleted.
local onlyOnce = require("redis.lib.only_once")

local matching = {}
for position, text in ipairs(redis.call("MGET", unpack(KEYS, 2))) do
  local wanted = ARGV[position + 1]
  if text and (wanted == "" or wanted == text) then
    table.insert(matching, KEYS[position + 1])
  end
end

local function decide()
  return { count = #matching }
end

local function act()
  if #matching > 0 then
    redis.call("DEL", unpack(matching))
  end
end

return onlyOnce(KEYS[1], tonumber(ARGV[1]), decide, act)
