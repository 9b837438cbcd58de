-- Lets a request act once, although it may be resent, repeated much later, or killed at any command.
local isRecent = require("redis.lib.recent")
local Reply = require("redis.lib.reply")

local MARKER_LIFE = "60000"

-- `decide` gives the reply's fields and changes nothing. `act` is given them, and must be safe to run again at once.
local function onlyOnce(markerKey, sent, decide, act)
  local marker = redis.call("GET", markerKey)
  if not marker and not isRecent(sent) then
    return Reply.encode({ status = "late" })
  end
  local answer = marker and cjson.decode(marker) or decide()
  if not answer.isDone then
    redis.call("SET", markerKey, cjson.encode(answer), "PX", MARKER_LIFE)
    act(answer)
    answer.isDone = true
    redis.call("SET", markerKey, cjson.encode(answer), "PX", MARKER_LIFE)
  end
  return Reply.encode(answer)
end

return onlyOnce
