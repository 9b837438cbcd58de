// Written by `deno task lua`. Read and edit the feature's lua/ folder, not this file.
// deno-fmt-ignore-file

import type { Script } from "../redis/script.ts";

export const REDIS_LIB_BESIDE: string = `local Beside = (function()
local Beside = {}
local texts = {}
function Beside.add(text)
if not text then
return text
end
table.insert(texts, text)
return { edgeLockLine = #texts }
end
function Beside.join(json)
return #texts == 0 and json or json .. "\\n>" .. table.concat(texts, "\\n>")
end
return Beside
end)()
`;

export const REDIS_LIB_CLOCK: string = `local Clock = (function()
local time = redis.call("TIME")
local Clock = {}
Clock.microseconds = time[1] * 1000000 + time[2]
Clock.now = math.floor(Clock.microseconds / 1000)
return Clock
end)()
`;

export const REDIS_LIB_INTEGER: string = `local integer = (function()
local function integer(number)
return string.format("%.0f", number)
end
return integer
end)()
`;

export const REDIS_LIB_ONLY_ONCE: string = `local onlyOnce = (function()
local MARKER_LIFE = "60000"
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
end)()
`;

export const REDIS_LIB_RECENT: string = `local isRecent = (function()
local function isRecent(sent)
return math.abs(Clock.now - sent) < 8000
end
return isRecent
end)()
`;

export const REDIS_LIB_REPLY: string = `local Reply = (function()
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
function Reply.publish(channel, fields)
if type(redis.pcall("PUBLISH", "edge-lock:" .. channel, toJson(fields))) ~= "number" then
unpublished = true
end
end
return Reply
end)()
`;

export const CATCH_UP: Script = {
  hash: "9d0d78eabad2693a23593da60dceeeafc7f2c31b",
  flaggedHash: "95c8258f2fabda8470f97e909f5a19adc7837a03",
  parts: [`return '{"edgeLock":1}'
`],
};
