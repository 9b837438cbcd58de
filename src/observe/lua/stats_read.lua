-- Reads a list from one key of the statistics.
--
-- KEYS: the key. ARGV: `[command, ...arguments]`.
-- Reply: `{ items }`, with "0" for what is missing.
local Reply = require("redis.lib.reply")

local command = cjson.decode(ARGV[1])
local items = redis.call(command[1], KEYS[1], unpack(command, 2))
for position = 1, #items do
  items[position] = items[position] or "0"
end
return Reply.encode({ items = items })
