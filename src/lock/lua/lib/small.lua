-- The small form of a record: one string, so that one read and one write serve any change.
local integer = require("redis.lib.integer")
local Formats = require("lock.lib.formats")
local Holders = require("lock.lib.holders")
local Queue = require("lock.lib.queue")

local Small = {}

function Small.open(record, state, lines)
  for position, holder in ipairs(state.holders) do
    -- An earlier release gives a cooldown neither token nor id.
    if not holder.token and not holder.id then
      holder.id = "cooldown-" .. state.fence .. "-" .. position .. "-" .. integer(holder.expires)
    end
    Holders.include(record, holder)
  end
  for token, alive, ticket, askText in string.gmatch(lines, "\n(%S+) (%d+) (%d+) ([^\n]*)") do
    Queue.include(record, { token = token, alive = tonumber(alive), ticket = ticket, askText = askText })
  end
  state.holders = nil
  state.waiting = nil
  record.state = state
end

function Small.save(record, life)
  local lines = {}
  for position, waiter in ipairs(record.waiters) do
    lines[position] = string.format("\n%s %.0f %s ", waiter.token, waiter.alive, waiter.ticket) .. waiter.askText
  end
  record.state.holders = record.holders
  record.state.waiting = #record.waiters
  redis.call("SET", record.key, Formats.joinSmall(record.state, table.concat(lines)), "PX", integer(life))
end

return Small
