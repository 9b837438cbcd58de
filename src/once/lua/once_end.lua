-- The release script for `once`: it stores the value, if there is one, and wakes those who wait.
--
-- The step's keys: see lib/cache.lua. Its arguments: `{ channel, keep?, stale?, restFor?, keepError?, message? }`; the
-- value, or "". `restFor` puts off the next refresh.
-- Outcome: whether the computation counts. It does not if it was forgotten, or if its lease was gone.
local Clock = require("redis.lib.clock")
local integer = require("redis.lib.integer")
local Reply = require("redis.lib.reply")
local Request = require("lock.lib.request")
local Tombstones = require("lock.lib.tombstones")
local Step = require("lock.lib.step")
local Cache = require("once.lib.cache")
local Release = require("lock.lib.release")

-- Those who waited can get the value or the error for this long, however short `keep` or `keepError` is.
local FOR_WAITERS = 15000
-- A value up to this size travels in the wake-up.
local MOST_PUSHED = 8000

local terms = cjson.decode(Step.args[1])
local text = Step.args[2]
local id = Tombstones.idOf(Request.token)

-- The note comes last, so nobody takes an old value for this computation's.
local function store()
  local life = math.max(terms.keep + terms.stale, FOR_WAITERS)
  local note = { id = id, freshUntil = Clock.now + terms.keep, stale = terms.stale, hasCopy = life > terms.keep or nil }
  if note.hasCopy then
    redis.call("SET", Step.keys[3], text, "PX", integer(life))
  end
  if terms.keep > 0 then
    redis.call("SET", Step.keys[1], text, "PX", integer(terms.keep))
  else
    redis.call("DEL", Step.keys[1])
  end
  redis.call("SET", Step.keys[2], cjson.encode(note), "PX", integer(life))
end

local function readNote()
  return Cache.readNote(redis.call("GET", Step.keys[2]))
end

local function noteFailure()
  local note = readNote()
  local life = redis.call("PTTL", Step.keys[2])
  note.retryAt = terms.restFor and Clock.now + terms.restFor or note.retryAt
  if terms.keepError then
    note.failure = { id = id, keptUntil = Clock.now + terms.keepError, message = terms.message }
    life = math.max(life, terms.keepError, FOR_WAITERS)
  end
  if life > 0 then
    redis.call("SET", Step.keys[2], cjson.encode(note), "PX", integer(life))
  end
end

-- An earlier copy of this request may have released the lease. `forget` would have deleted what that copy wrote.
local function wasNoted()
  local note = readNote()
  return note.id == id or note.failure ~= nil and note.failure.id == id
end

local function before(stands, holder)
  local counts = stands and not holder.forgotten
  local wakeup = {}
  if counts and text ~= "" then
    store()
    wakeup = #text <= MOST_PUSHED and { name = Step.keys[1], news = { text = text, id = id, age = "new" } } or {}
  elseif counts and (terms.restFor or terms.keepError) then
    noteFailure()
  end
  Reply.publish(terms.channel, wakeup)
  return counts or not stands and wasNoted()
end

return Release.run({ before = before })
