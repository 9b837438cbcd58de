-- How long a key's runs take, so that a deferred job comes back about when its turn has come. It is
-- `{ key, isLock, duration?, samples, endedAt?, bookedUntil? }`, and is kept only for a key that has had a backlog.
local Clock = require("redis.lib.clock")
local integer = require("redis.lib.integer")
local Job = require("jobs.lib.job")

local Pace = {}

local UNKNOWN_DURATION = 100
-- Room between two runs for the queue's own delays: a share of a run, and a few milliseconds.
local SLACK = 1.15
local GAP = 20
local LIFE = 3600000

local function read(key)
  local text = redis.call("GET", key)
  return text and cjson.decode(text)
end

local function save(pace)
  local life = math.max((pace.bookedUntil or 0) - Clock.now, 0) + (pace.duration or 0) + LIFE
  redis.call("SET", pace.key, cjson.encode(pace), "PX", integer(life))
end

-- The pace of the job's own key; or of the one of its `locks` at `lockPosition`, which jobs of other keys share.
function Pace.open(lockPosition)
  local isLock = lockPosition ~= nil and Job.terms.roles["pace" .. lockPosition] ~= nil
  local key = Job.key(isLock and "pace" .. lockPosition or "pace")
  local pace = read(key)
  if not pace then
    pace = { key = key, isLock = isLock, samples = 0 }
    save(pace)
  end
  return pace
end

-- The estimate falls at once and rises slowly, since too long a one leaves the key idle.
function Pace.noteRun(duration)
  for role in pairs(Job.terms.roles) do
    local pace = string.find(role, "^pace") and read(Job.key(role))
    if pace then
      pace.duration = math.ceil(math.min(duration, ((pace.duration or duration) * 2 + duration) / 3))
      pace.samples = pace.samples + 1
      pace.endedAt = Clock.now
      save(pace)
    end
  end
end

-- From the start of one run to the start of the next.
function Pace.interval(pace)
  local run = (pace.duration or UNKNOWN_DURATION) * SLACK + GAP
  return pace.isLock and run or (run + Job.terms.cooldown) / Job.terms.concurrency
end

-- When to expect the end of a run that is `age` old. One that has outlasted the estimate is given `growth` times its
-- age again, so that a long run costs those behind it a logarithmic number of deliveries.
function Pace.untilEnd(pace, age, growth)
  local expected = (pace.duration or UNKNOWN_DURATION) * SLACK
  return (age < expected and expected - age or growth * age) + GAP + Job.terms.cooldown
end

-- Gives a job the next turn that no other was given, no sooner than `delay` from now. Gives the time until that turn.
function Pace.book(pace, delay, age)
  -- If the key stood idle before this run, those who were given turns are not coming.
  local wasIdle = pace.endedAt and Clock.now - age - pace.endedAt > 2 * Pace.interval(pace) + 5000
  local taken = not wasIdle and pace.bookedUntil or 0
  pace.bookedUntil = math.ceil(math.max(Clock.now + delay, taken + Pace.interval(pace)))
  pace.endedAt = not wasIdle and pace.endedAt or nil
  save(pace)
  return pace.bookedUntil - Clock.now
end

return Pace
