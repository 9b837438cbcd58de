-- A key's burst is one hash, so that one HSET makes any change. Items are numbered in order of arrival. The fields are
--   state      JSON, as below
--   item:<n>   an item's JSON, until it is used up. A call without an item, and a cancelled item, have ""
--   call:<id>  the number of that call's item, which tells a resent call from a new one
--   from:<n>   the id of that item's call
--
-- The state has marks, each of which covers the items up to its number:
--   swept      their calls are forgotten
--   done       they are used up
--   taken      `run` has been called with them, so their callers may leave. Only the runner can know that, so a grant
--              does not move this mark. An earlier release's grant does
--   ripe       they are due, whatever has come since: a run was granted them, or they were flushed
--   last       all of them
-- `runner` is the lease of a run that has not ended, and its items are those from `first` to `upTo`. lib/run.lua has
-- the rest. `id` tells this burst from one of the same name in another database, which may share its channel.
local Clock = require("redis.lib.clock")
local integer = require("redis.lib.integer")
local Reply = require("redis.lib.reply")

local Burst = {}

-- With this many items waiting, the burst runs at once.
Burst.FULL = 1000

-- The hash outlives the waits and runs that it is needed for by this long.
local SPARE_LIFE = 3600000
-- With no item left, it only has to recognise resent calls.
local IDLE_LIFE = 60000

-- `terms` are `{ call, channel, quiet, maxWait, keep, attempts? }`. Numbers start at the time, so they are never used
-- again.
function Burst.open(key, terms)
  local texts = redis.call("HMGET", key, "state", "call:" .. terms.call)
  local start = Clock.now
  local state = texts[1] and cjson.decode(texts[1])
    or { version = start, swept = start, done = start, taken = start, last = start, largest = 0 }
  -- An earlier release keeps the fields that it does not know, and neither makes nor moves them.
  state.id = state.id or terms.call
  state.ripe = math.max(state.ripe or 0, state.taken)
  state.upTo = math.max(state.upTo or 0, state.taken)
  return { key = key, terms = terms, state = state, number = tonumber(texts[2]) }
end

-- When the items that are not ripe will be due.
function Burst.dueAt(burst)
  local state = burst.state
  if state.last == state.ripe or state.last - state.ripe >= Burst.FULL then
    return Clock.now
  end
  return math.min(state.lastAt + burst.terms.quiet, state.firstAt + burst.terms.maxWait)
end

-- What a caller needs to know: see `View` in burst.ts. `name` and `caller` are for an earlier release's callers.
function Burst.view(burst)
  local state = burst.state
  return {
    id = state.id,
    name = burst.key,
    caller = state.caller,
    version = state.version,
    taken = state.taken,
    granted = state.runner and state.upTo or state.taken,
    ripe = state.ripe,
    cancelled = state.cancelled,
    leader = math.min(state.last, state.ripe + Burst.FULL),
    isRunning = state.runner ~= nil,
    due = Burst.dueAt(burst) - Clock.now,
    latest = (state.firstAt or 0) + burst.terms.maxWait - Clock.now,
  }
end

function Burst.prolong(burst)
  local isIdle = burst.state.done == burst.state.last
  redis.call("PEXPIRE", burst.key, integer(isIdle and IDLE_LIFE or burst.terms.keep + burst.terms.maxWait + SPARE_LIFE))
end

-- Writes the state with any further fields, and tells the callers.
function Burst.save(burst, ...)
  burst.state.version = burst.state.version + 1
  redis.call("HSET", burst.key, "state", cjson.encode(burst.state), ...)
  Burst.prolong(burst)
  Reply.publish(burst.terms.channel, Burst.view(burst))
end

-- The fields of one kind, for the items from `first` to `last`.
function Burst.fields(kind, first, last)
  local names = {}
  for number = first, last do
    table.insert(names, kind .. ":" .. integer(number))
  end
  return names
end

-- The items from `first` on, for a reply: as many, up to `last`, as are sure to fit in a megabyte or so.
function Burst.page(key, first, last, largest)
  local count = math.min(math.floor(1000000 / math.max(largest, 1000)), last - first + 1)
  local items = count > 0 and redis.call("HMGET", key, unpack(Burst.fields("item", first, first + count - 1))) or {}
  for position, item in ipairs(items) do
    items[position] = Reply.beside(item)
  end
  return items
end

return Burst
