-- The acquire script for a job. The guards are asked in this order, and the first to object decides:
--   progress   the job has ended, or this attempt has
--   order      an earlier job has yet to end
--   the lock   the key, or one of the job's `locks`, is taken
--   pause, then rate   their deferrals can be long, so a copy of a job that is running never gets this far
--
-- The step is "start" on the job's own key, or "reserve" on its other locks, which spends nothing. See lib/job.lua.
-- The verdict, or a refusal's outcome, is a `Verdict` of jobs/state.ts. A start's outcome is `{ runs }`.
local Clock = require("redis.lib.clock")
local integer = require("redis.lib.integer")
local Request = require("lock.lib.request")
local Tombstones = require("lock.lib.tombstones")
local Step = require("lock.lib.step")
local Acquire = require("lock.lib.acquire")
local Job = require("jobs.lib.job")
local Progress = require("jobs.lib.progress")
local Unique = require("jobs.lib.unique")
local Pace = require("jobs.lib.pace")
local Order = require("jobs.lib.order")
local Rate = require("jobs.lib.rate")

Job.open(Step.keys, Step.args[1], Step.args[2])

local LONGEST_BUSY = 3600000

local me = Tombstones.idOf(Request.token)
local progress = Progress.read()
-- Such a job is let in only to be failed by its caller, who is then sure to hear of that.
local isLostTooOften = (progress.runs or 0) >= Job.terms.maxLostRuns and progress.runner ~= me
local lockRecords

local function deferred(reason, delay)
  delay = math.ceil(delay)
  Unique.prolong(delay)
  Order.expectAfter(delay)
  return { status = "deferred", reason = reason, retryAfter = delay }
end

-- An envelope that is delivered twice, or early, keeps the turn that it was given.
local function booked(reason, book)
  local key = Job.key("booking")
  local left = redis.call("GET", key) == reason and redis.call("PTTL", key) or 0
  if left <= 0 then
    left = math.max(math.ceil(book()), 1)
    redis.call("SET", key, reason, "PX", integer(left))
  end
  return deferred(reason, left)
end

local function check(records)
  lockRecords = records
  if Progress.isAnothersId() then
    return { status = "another's id" }
  end
  if progress.isDone then
    -- The script that recorded the end may have been killed before it had cleared up.
    Unique.clear()
    Order.remove(Job.terms.id)
    return { status = "duplicate" }
  end
  return Progress.outdated(progress)
end

local function approve()
  if isLostTooOften then
    return nil
  end
  local untilTurn = Order.delay(Job.step == "start")
  if untilTurn then
    return deferred("order", untilTurn)
  end
  -- Jobs come back over the second after a pause ends.
  local paused = redis.call("PTTL", Job.key("pause"))
  if paused > 0 then
    return deferred("paused", paused + Job.terms.random * math.min(paused, 1000))
  end
  return Rate.isExceeded() and booked("rate", Rate.book) or nil
end

-- The age of the youngest lease in the way, and when the first cooldown ends.
local function describeHolders()
  local age, cooldownLeft
  for _, record in ipairs(lockRecords) do
    for _, holder in ipairs(record.holders) do
      if holder.cooling then
        cooldownLeft = math.min(cooldownLeft or math.huge, holder.expires - Clock.now)
      else
        age = math.min(age or math.huge, Clock.now - holder.since)
      end
    end
  end
  return math.max(age or 0, 0), cooldownLeft
end

-- The place of the first of the job's `locks` that is taken, if that is what is in the way.
local function takenLock()
  for position, record in ipairs(Job.step == "reserve" and lockRecords or {}) do
    if record.tally.holders > 0 then
      return position
    end
  end
end

local function refused()
  local age, cooldownLeft = describeHolders()
  local soon = math.min(math.max(2 * age, 1000), LONGEST_BUSY)
  -- This may be a copy of the delivery that is running, whose records must stand.
  if progress.runner then
    return { status = "deferred", reason = "busy", retryAfter = soon }
  end
  local ahead = Order.ahead()
  if ahead > 0 then
    return deferred("order", Order.delayBehindRun(ahead, age))
  end
  return booked("busy", function()
    local pace = Pace.open(takenLock())
    local untilFree = cooldownLeft or pace.duration and Pace.untilEnd(pace, age, 2) or soon + Job.terms.cooldown
    return Pace.book(pace, untilFree + 1, age)
  end)
end

-- The progress is written last, so a run counts as begun only when all of this is done.
local function begin()
  Rate.spend()
  Unique.start()
  Order.start()
  progress.runs = (progress.runs or 0) + 1
  progress.runner = me
  Progress.save(progress, 0)
end

local function isRunning()
  return progress.runner == me
end

local function outcome(answer)
  if answer.status == "busy" then
    return refused()
  end
  return Job.step == "start" and { runs = isLostTooOften and progress.runs + 1 or progress.runs } or nil
end

local step = { check = check, approve = approve, outcome = outcome }
if Job.step == "start" and not isLostTooOften then
  step.begin = begin
  step.isRunning = isRunning
end
return Acquire.run(step)
