-- The acquire script for `once`: it gives the value, or the right to compute it.
--
-- The step's keys: see lib/cache.lua. Its argument: `{ known?, rejected?, stale }`.
-- Verdict: `{ text, id, age }`. Outcome: `{ id }`, with the `text` and `age` of an old value if there is one.
local Clock = require("redis.lib.clock")
local Step = require("lock.lib.step")
local Cache = require("once.lib.cache")
local Acquire = require("lock.lib.acquire")

local caller = cjson.decode(Step.args[1])
local cache = Cache.open(Step.keys, redis.call("MGET", Step.keys[1], Step.keys[2]))
local note = cache.note

local function isStaleWithin(window)
  return not cache.value and note.hasCopy and Clock.now < note.freshUntil + math.min(window, note.stale)
end

local servesStale = not caller.rejected and isStaleWithin(caller.stale)

local function check()
  local news = Cache.news(cache, caller)
  local mustRest = not news and servesStale and Clock.now < (note.retryAt or 0)
  local text = mustRest and Cache.copy(cache)
  return news or text and { text = text, id = note.id, age = "stale" } or nil
end

local function outcomeOf(answer)
  local outcome = { id = note.id }
  if answer.status == "granted" or answer.status == "busy" and servesStale then
    outcome.text = cache.value or isStaleWithin(math.huge) and Cache.copy(cache) or nil
    outcome.age = cache.value and "fresh" or servesStale and "stale" or "expired"
  end
  return outcome
end

return Acquire.run({ check = check, outcome = outcomeOf })
