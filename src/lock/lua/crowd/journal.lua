-- Changes a crowd's three keys as one, although the store may kill a script after any command.
--
-- The header is written first, with the commands that are still to run on the other two. That write is the commit.
-- If the script is killed after it, the next script runs those commands again, which is harmless.
local integer = require("redis.lib.integer")
local Formats = require("lock.lib.formats")

local Journal = {}

-- A command names its key by the field of `record` that holds it.
function Journal.replay(record, commands)
  for _, command in ipairs(commands) do
    redis.call(command[1], record[command[2]], unpack(command, 3))
  end
end

function Journal.commit(record, header, commands, life)
  if #commands > 0 then
    header.pending = commands
    redis.call("SET", record.key, Formats.CROWD .. cjson.encode(header), "PX", integer(life))
    Journal.replay(record, commands)
    header.pending = nil
  end
  redis.call("SET", record.key, Formats.CROWD .. cjson.encode(header), "PX", integer(life))
end

return Journal
