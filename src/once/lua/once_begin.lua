-- The acquire script for `once`: it gives the value, a kept error, or the right to compute.
--
-- The step's keys: see lib/cache.lua. Its argument: `{ known?, rejected?, awaited?, stale }`.
-- Verdict: `{ text, id, age }` or `{ failure }`. Outcome: `{ id, running? }`, with the `text` and `age` of an old value
-- if there is one. `running` is the id of the computation in the way, unless it has been forgotten.
local Clock = require("redis.lib.clock")
local Reply = require("redis.lib.reply")
local Tombstones = require("lock.lib.tombstones")
local Holders = require("lock.lib.holders")
local Step = require("lock.lib.step")
local Cache = require("once.lib.cache")
local Acquire = require("lock.lib.acquire")

local caller = cjson.decode(Step.args[1])
local cache = Cache.open(Step.keys, redis.call("MGET", Step.keys[1], Step.keys[2]))
local note = cache.note
local running

local function isStaleWithin(window)
  return not cache.value and note.hasCopy and Clock.now < note.freshUntil + math.min(window, note.stale)
end

local servesStale = not caller.rejected and isStaleWithin(caller.stale)
local hasFailed = note.failure and Clock.now < note.failure.keptUntil or Cache.hasAwaitedFailed(cache, caller)

local function staleWithoutRefresh()
  local mustRest = hasFailed or Clock.now < (note.retryAt or 0)
  local text = servesStale and mustRest and Cache.copy(cache)
  return text and { text = text, id = note.id, age = "stale" }
end

local function check(records)
  local holder = Holders.some(records[1])[1]
  running = holder and holder.token and not holder.forgotten and Tombstones.idOf(holder.token) or nil
  local found = Cache.news(cache, caller) or staleWithoutRefresh()
  if found then
    found.text = Reply.beside(found.text)
    return found
  end
  return hasFailed and { failure = note.failure.message } or nil
end

local function outcomeOf(answer)
  local outcome = { id = note.id, running = running }
  if answer.status == "granted" or answer.status == "busy" and servesStale then
    outcome.text = Reply.beside(cache.value or isStaleWithin(math.huge) and Cache.copy(cache) or nil)
    outcome.age = cache.value and "fresh" or servesStale and "stale" or "expired"
  end
  return outcome
end

return Acquire.run({ check = check, outcome = outcomeOf })
