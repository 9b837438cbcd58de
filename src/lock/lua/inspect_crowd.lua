-- Reads one page of a crowd's entries, and writes nothing.
--
-- KEYS: the entries, the index. ARGV: the cursor.
-- Reply: `{ cursor, fields, alive }`: the hash's fields by name, and by token, when each waiter counts as dead.
local Reply = require("redis.lib.reply")
local Index = require("lock.crowd.index")

local page = redis.call("HSCAN", KEYS[1], ARGV[1], "COUNT", 200)
local fields = {}
local members = {}
for position = 1, #page[2], 2 do
  local name = page[2][position]
  fields[name] = page[2][position + 1]
  table.insert(members, Index.aliveMember(name))
end

local alive = {}
for position, score in ipairs(#members > 0 and redis.call("ZMSCORE", KEYS[2], unpack(members)) or {}) do
  if score then
    alive[page[2][2 * position - 1]] = score - Index.ALIVE
  end
end
return Reply.encode({ cursor = page[1], fields = fields, alive = alive })
