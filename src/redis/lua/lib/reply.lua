-- Every reply and wake-up is a JSON object with the field `edgeLock`, which tells it from a faked or foreign one.
-- reply.ts reads them.
local Beside = require("redis.lib.beside")
local Clock = require("redis.lib.clock")

local Reply = {}

local unpublished

local function toJson(fields)
  fields.edgeLock = 1
  fields.now = Clock.now
  fields.unpublished = unpublished
  return cjson.encode(fields)
end

Reply.beside = Beside.add

function Reply.encode(fields)
  return Beside.join(toJson(fields))
end

-- Wake-ups only save time, so a server that refuses PUBLISH does not fail the script. The reply reports it.
function Reply.publish(channel, fields)
  if type(redis.pcall("PUBLISH", "edge-lock:" .. channel, toJson(fields))) ~= "number" then
    unpublished = true
  end
end

return Reply
