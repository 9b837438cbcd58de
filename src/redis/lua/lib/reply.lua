-- Every reply and wake-up is a JSON object with the field `edgeLock`, which tells it from a faked or foreign one.
local Clock = require("redis.lib.clock")

local Reply = {}

local unpublished

function Reply.encode(fields)
  fields.edgeLock = 1
  fields.now = Clock.now
  fields.unpublished = unpublished
  return cjson.encode(fields)
end

-- Wake-ups only save time, so a server that refuses PUBLISH does not fail the script. The reply reports it.
function Reply.publish(channel, fields)
  if type(redis.pcall("PUBLISH", "edge-lock:" .. channel, Reply.encode(fields))) ~= "number" then
    unpublished = true
  end
end

return Reply
