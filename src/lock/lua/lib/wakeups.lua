-- Messages for waiters, and for holders that are interrupted. They are held back until the records are saved, so nobody
-- hears of a grant that was not.
local Reply = require("redis.lib.reply")
local Tombstones = require("lock.lib.tombstones")
local Entries = require("lock.lib.entries")

local Wakeups = {}

local waiters = {}
local messages = {}

-- A waiter gets one message from a script: its grant or its interruption, or else the soonest time to look.
function Wakeups.add(waiter, message)
  local earlier = messages[waiter.token]
  if not earlier then
    table.insert(waiters, waiter)
  end
  if not earlier or not message.due or earlier.due and message.due < earlier.due then
    messages[waiter.token] = message
  end
end

function Wakeups.lookIn(waiter, milliseconds)
  Wakeups.add(waiter, { status = "due", due = milliseconds })
end

-- A caller has a channel of its own, unless it names one that it shares.
function Wakeups.publish()
  for _, waiter in ipairs(waiters) do
    local message = messages[waiter.token]
    message.to = Tombstones.idOf(waiter.token)
    Reply.publish((waiter.ticket and Entries.askOf(waiter) or waiter).channel or message.to, message)
  end
end

return Wakeups
