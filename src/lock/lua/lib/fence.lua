-- Fences, and the tickets that order the queue, come from one counter that follows the store's clock.
local Clock = require("redis.lib.clock")
local integer = require("redis.lib.integer")
local Request = require("lock.lib.request")

local Fence = {}

-- The least that a new fence can be. If the clock has stepped back, the caller has seen a later time than this.
Fence.floor = Request.seen > Clock.now and (Request.seen + 1) * 1000 or Clock.microseconds

function Fence.raise(record, fence)
  record.state.fence = integer(math.max(fence, tonumber(record.state.fence)))
  record.changed = true
end

-- A fence above every one that these records have given.
function Fence.next(records)
  local fence = Fence.floor
  for _, record in ipairs(records) do
    fence = math.max(fence, record.state.fence + 1)
  end
  for _, record in ipairs(records) do
    Fence.raise(record, fence)
  end
  return integer(fence)
end

return Fence
