-- Reads records, and writes nothing.
--
-- KEYS: the records.
-- Reply: `{ texts }`: a small record's text, "crowd" for a crowd, and "" for anything else.
local Reply = require("redis.lib.reply")
local Formats = require("lock.lib.formats")

local texts = redis.call("MGET", unpack(KEYS))
for position = 1, #KEYS do
  local text = texts[position] or ""
  local header = Formats.crowdHeader(text)
  if header then
    texts[position] = "crowd"
  elseif string.sub(text, 1, #Formats.SMALL) ~= Formats.SMALL then
    texts[position] = ""
  end
end
return Reply.encode({ texts = texts })
