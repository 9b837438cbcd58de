-- How every script that may change a lock ends: hand the keys on, write, and only then publish.
local Record = require("lock.lib.record")
local Wakeups = require("lock.lib.wakeups")
local HandOver = require("lock.lib.hand_over")

local function commit(records)
  HandOver.finish(records)
  for _, record in ipairs(records) do
    if record.changed then
      Record.save(record)
    end
  end
  Wakeups.publish()
end

return commit
