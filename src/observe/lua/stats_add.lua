-- Adds to counters, at most once however often it is sent. Each tag is a hash with the fields `<counter>:<value>`.
--
-- KEYS: a marker for this addition; the set of tags; each tag's hash.
-- ARGV: `[[tag, value]]`, where the tag "" has the totals of everything; the amounts; how long to keep them.
-- Reply: `{}`.
local integer = require("redis.lib.integer")
local Reply = require("redis.lib.reply")

local MARKER_LIFE = "60000"

-- A later copy still sets the expiries, which the first may have been killed before.
local isFirstCopy = redis.call("SET", KEYS[1], "1", "NX", "PX", MARKER_LIFE)
local names = {}
for position, tag in ipairs(cjson.decode(ARGV[1])) do
  for counter, amount in pairs(isFirstCopy and cjson.decode(ARGV[2]) or {}) do
    redis.call("HINCRBY", KEYS[position + 2], counter .. ":" .. tag[2], integer(amount))
  end
  redis.call("PEXPIRE", KEYS[position + 2], ARGV[3])
  if tag[1] ~= "" then
    table.insert(names, tag[1])
  end
end
if #names > 0 then
  redis.call("SADD", KEYS[2], unpack(names))
  redis.call("PEXPIRE", KEYS[2], ARGV[3])
end
return Reply.encode({})
