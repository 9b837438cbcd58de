-- Reads keys of jobs, and writes nothing.
--
-- KEYS: at most 100. ARGV: what to read, which is one of
--   texts    `{ text?, left = 0 }` for each key
--   timed    `{ text?, left }` for each key
--   orders   `{ count, next?, hasBegun?, dueIn? }` for each pair of `order` and `expected`. See lib/order.lua
-- Reply: `{ entries }`.
local Clock = require("redis.lib.clock")
local Reply = require("redis.lib.reply")

local function readOrder(orderKey, expectedKey)
  local first = redis.call("ZRANGE", orderKey, 0, 0)[1]
  if not first then
    return { count = 0 }
  end
  local expected = redis.call("HGET", expectedKey, first) or "unknown"
  local due = tonumber(expected)
  return {
    count = redis.call("ZCARD", orderKey),
    next = first,
    hasBegun = expected == "running",
    dueIn = due and due - Clock.now,
  }
end

local entries = {}
if ARGV[1] == "orders" then
  for position = 1, #KEYS, 2 do
    table.insert(entries, readOrder(KEYS[position], KEYS[position + 1]))
  end
else
  for position, text in ipairs(redis.call("MGET", unpack(KEYS))) do
    -- A key in its last millisecond is still there, so it does not show as 0.
    local left = text and ARGV[1] == "timed" and math.max(redis.call("PTTL", KEYS[position]), 1) or 0
    entries[position] = { text = text or nil, left = left }
  end
end
return Reply.encode({ entries = entries })
