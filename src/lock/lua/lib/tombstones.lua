-- A record remembers the last few requests that ended, as `<id>@<time>`, so that their late copies are refused.
local integer = require("redis.lib.integer")
local Limits = require("lock.lib.limits")

local Tombstones = {}

-- This much of a token names its caller. The rest stays secret.
function Tombstones.idOf(token)
  return string.sub(token, 1, 18)
end

local function timeOf(tombstone)
  return tombstone and tonumber(string.match(tombstone, "@(%d+)")) or 0
end

function Tombstones.has(state, token)
  local id = Tombstones.idOf(token)
  for _, tombstone in ipairs(state.gone) do
    if Tombstones.idOf(tombstone) == id then
      return true
    end
  end
  return false
end

-- Times never fall from one tombstone to the next, which `horizon` relies on.
function Tombstones.add(state, token, time)
  if Tombstones.has(state, token) then
    return
  end
  time = math.max(time, timeOf(state.gone[#state.gone]))
  table.insert(state.gone, Tombstones.idOf(token) .. "@" .. integer(time))
  if #state.gone > Limits.TOMBSTONES then
    table.remove(state.gone, 1)
  end
end

-- A request that was sent after this time and has ended still has its tombstone.
function Tombstones.horizon(state)
  return #state.gone == Limits.TOMBSTONES and timeOf(state.gone[1]) or 0
end

return Tombstones
