-- The release script for `once`: it stores the value, if there is one, and wakes those who wait.
--
-- The step's keys: see lib/cache.lua. Its arguments: `{ channel, keep?, stale?, restFor? }`; the value, or "".
-- `restFor` puts off the next refresh. Outcome: "stored", "forgotten", or false.
local Clock = require("redis.lib.clock")
local integer = require("redis.lib.integer")
local Reply = require("redis.lib.reply")
local Request = require("lock.lib.request")
local Tombstones = require("lock.lib.tombstones")
local Step = require("lock.lib.step")
local Release = require("lock.lib.release")

-- Those who waited for a value can get it for this long, however short `keep` is.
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
  return cjson.decode(redis.call("GET", Step.keys[2]) or "{}")
end

local function rest()
  local note = readNote()
  if note.id then
    note.retryAt = Clock.now + terms.restFor
    redis.call("SET", Step.keys[2], cjson.encode(note), "XX", "KEEPTTL")
  end
end

local function before(stands, holder)
  if not stands then
    -- An earlier copy of this request may have stored it.
    Reply.publish(terms.channel, {})
    return readNote().id == id and "stored"
  end
  local isStored = text ~= "" and not holder.forgotten
  if isStored then
    store()
  elseif terms.restFor then
    rest()
  end
  local isPushed = isStored and #text <= MOST_PUSHED
  Reply.publish(terms.channel, isPushed and { name = Step.keys[1], news = { text = text, id = id, age = "new" } } or {})
  return isStored and "stored" or "forgotten"
end

return Release.run({ before = before })
