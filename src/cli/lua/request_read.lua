-- Reads the head of a stored request, and its response's status. The rest of the response never leaves Redis.
--
-- KEYS: the stored request. See idempotency/lua/lib/stored.lua.
-- Reply: `{ state, attempt, at, left, leased?, code? }`, or `{}` if there is none.
local Reply = require("redis.lib.reply")

local LONGEST_START = 2047

local text = redis.call("GETRANGE", KEYS[1], 0, LONGEST_START)
if text == "" then
  return Reply.encode({})
end
local json, response = string.match(text, "^edge%-lock/1 ([^\n]*)\n(.*)$")
if not json then
  error("the key holds a format that this edge-lock does not know", 0)
end
local head = cjson.decode(json)
return Reply.encode({
  state = head.state,
  attempt = head.attempt,
  at = head.at,
  leased = head.leased,
  left = redis.call("PTTL", KEYS[1]),
  code = string.match(response, '^{"status":(%d+)'),
})
