-- `rate`. A window is a counter that opens with its first run, and expires `per` later. Its limit, which only
-- the command line reads, has a key of its own. An earlier release's count may have a fraction too small to matter.
--
-- A job that finds a window full is given a place in a later one, so that a backlog returns a windowful at a time.
-- A window's schedule, `{ from, to, count }`, is the last period that has been given out. It is only advice: a place
-- reserves nothing, and a schedule that nobody follows expires.
local Clock = require("redis.lib.clock")
local integer = require("redis.lib.integer")
local Job = require("jobs.lib.job")

local Rate = {}

local LONGEST_SPREAD = 300000

-- Periods are a little longer than windows, since a window opens only when its first job has been delivered.
local function gapOf(window)
  return math.min(window.per / 8 + 5, LONGEST_SPREAD)
end

local function scheduleLife(window)
  return integer(3 * window.per + 5000)
end

local function readWindows()
  for position, window in ipairs(Job.terms.rate) do
    window.key = Job.key("rate" .. position)
    window.scheduleKey = Job.key("schedule" .. position)
    window.limitKey = Job.key("limit" .. position)
    local texts = redis.call("MGET", window.key, window.scheduleKey, window.limitKey)
    window.used = tonumber(texts[1] or 0)
    window.schedule = texts[2] and cjson.decode(texts[2])
    window.storedLimit = tonumber(texts[3] or 0)
  end
  return Job.terms.rate
end

local function timeLeft(window)
  return window.used > 0 and math.max(redis.call("PTTL", window.key), 1) or window.per
end

-- The period in which the window has room, and the time of the next place in it.
local function nextPlace(window)
  local period = window.schedule
  if not period or period.from <= Clock.now then
    local booked = period and period.to > Clock.now and period.count or 0
    period = { from = Clock.now, to = Clock.now + timeLeft(window), count = math.max(window.used, booked) }
  end
  if period.count >= window.limit then
    local from = math.ceil(period.to + gapOf(window))
    period = { from = from, to = from + window.per, count = 0 }
  end
  local spread = period.from > Clock.now and math.min(window.per / 4, LONGEST_SPREAD) or 0
  return period, period.from + spread * period.count / window.limit
end

function Rate.isExceeded()
  for _, window in ipairs(readWindows()) do
    if window.used >= window.limit then
      return true
    end
  end
  return false
end

-- Call it after `isExceeded`. Gives the time until the job's place.
function Rate.book()
  local at = Clock.now
  for _, window in ipairs(Job.terms.rate) do
    local place
    window.schedule, place = nextPlace(window)
    at = math.max(at, place)
  end
  for _, window in ipairs(Job.terms.rate) do
    -- One user's place tomorrow says nothing about a window that all users share today.
    if at < window.schedule.to then
      window.schedule.count = window.schedule.count + 1
      redis.call("SET", window.scheduleKey, cjson.encode(window.schedule), "PX", scheduleLife(window))
    end
  end
  return at - Clock.now
end

function Rate.spend()
  -- Windows of one length that have no `key` share a counter.
  local lowestLimit = {}
  for _, window in ipairs(readWindows()) do
    lowestLimit[window.key] = math.min(lowestLimit[window.key] or window.limit, window.limit)
  end
  for _, window in ipairs(Job.terms.rate) do
    local life = integer(timeLeft(window))
    if window.used == 0 or window.storedLimit ~= lowestLimit[window.key] then
      redis.call("SET", window.limitKey, integer(lowestLimit[window.key]), "PX", life)
    end
    redis.call("SET", window.key, integer(window.used + 1), "PX", life)
    if window.schedule and window.used == 0 then
      redis.call("PEXPIRE", window.scheduleKey, scheduleLife(window))
    end
  end
end

return Rate
