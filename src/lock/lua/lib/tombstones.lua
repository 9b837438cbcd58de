-- A record remembers the requests that have ended, each as `<id>@<time>`, so that their late copies are refused.
--
-- `state.gone` lists the last few, and is all that an earlier release knows. `state.older` has those before them, as
-- one text, which is quick to search and to store. A tombstone is dropped when no copy of its request could still be
-- recent. If it has to go sooner, for room, `state.forgotUpTo` is its time.
local integer = require("redis.lib.integer")
local Limits = require("lock.lib.limits")

local Tombstones = {}

-- A request is recent for 8 s, and its caller's clock may be ahead by as much.
local NEEDED_FOR = 16000
local LENGTH = #"00000000-0000-0000@1700000000000 "

-- This much of a token names its caller. The rest stays secret.
function Tombstones.idOf(token)
  return string.sub(token, 1, 18)
end

local function timeOf(tombstone)
  return tombstone and tonumber(string.match(tombstone, "@(%d+)")) or 0
end

-- What follows the time in the token's tombstone, which is mostly nothing. Nil if it has none.
function Tombstones.markOf(state, token)
  for _, text in ipairs({ table.concat(state.gone, " "), state.older }) do
    local _, last = string.find(text, Tombstones.idOf(token), 1, true)
    if last then
      return string.match(text, "^@%d+(%S*)", last + 1) or ""
    end
  end
end

function Tombstones.has(state, token)
  return Tombstones.markOf(state, token) ~= nil
end

-- When the last request ended.
function Tombstones.latest(state)
  return timeOf(state.gone[#state.gone])
end

local function keepAsOlder(state, tombstone, now)
  local older = (state.older or "") .. tombstone .. " "
  local first = 1
  while first <= #older do
    local last = string.find(older, " ", first, true)
    local time = timeOf(string.sub(older, first, last))
    if time + NEEDED_FOR > now then
      if #older - first < Limits.OLDER_TOMBSTONES * LENGTH then
        break
      end
      state.forgotUpTo = time
    end
    first = last + 1
  end
  state.older = first <= #older and string.sub(older, first) or nil
end

-- Times never fall from one tombstone to the next.
function Tombstones.add(state, token, time, mark)
  if Tombstones.has(state, token) then
    return
  end
  time = math.max(time, Tombstones.latest(state))
  table.insert(state.gone, Tombstones.idOf(token) .. "@" .. integer(time) .. (mark or ""))
  if #state.gone > Limits.TOMBSTONES then
    keepAsOlder(state, table.remove(state.gone, 1), time)
  end
end

-- A request that was sent after this time and has ended still has its tombstone, even if an earlier release shares the
-- record.
function Tombstones.horizon(state)
  return #state.gone == Limits.TOMBSTONES and timeOf(state.gone[1]) or 0
end

return Tombstones
