-- Reads a further page of a burst's items, and writes nothing.
--
-- KEYS: the burst. ARGV: `{ first, last, largest }`. Reply: `{ items }`.
local Reply = require("redis.lib.reply")
local Burst = require("debounce.lib.burst")

local wanted = cjson.decode(ARGV[1])

return Reply.encode({ items = Burst.page(KEYS[1], wanted.first, wanted.last, wanted.largest) })
