-- Every reply and wake-up is a JSON object with the field `edgeLock`, which tells it from a faked or foreign one.
-- reply.ts reads them.
local Clock = require("redis.lib.clock")

local Reply = {}

local unpublished
local beside = {}

local function toJson(fields)
  fields.edgeLock = 1
  fields.now = Clock.now
  fields.unpublished = unpublished
  return cjson.encode(fields)
end

-- Gives what stands in a reply for a user's text, which has no line break. The text follows the JSON, on a line of its
-- own, since cjson is slow and can make it six times as long. A wake-up has one line, and cannot carry it.
function Reply.beside(text)
  if not text then
    return text
  end
  table.insert(beside, text)
  return { edgeLockLine = #beside }
end

function Reply.encode(fields)
  return #beside == 0 and toJson(fields) or toJson(fields) .. "\n>" .. table.concat(beside, "\n>")
end

-- Wake-ups only save time, so a server that refuses PUBLISH does not fail the script. The reply reports it.
function Reply.publish(channel, fields)
  if type(redis.pcall("PUBLISH", "edge-lock:" .. channel, toJson(fields))) ~= "number" then
    unpublished = true
  end
end

return Reply
