-- `ordered`. The key `order` has the ids by the time enqueued. `expected` has when each is due back or was first
-- missed, or "running". Without the guard, each function does nothing.
local Clock = require("redis.lib.clock")
local integer = require("redis.lib.integer")
local Job = require("jobs.lib.job")
local Pace = require("jobs.lib.pace")

local Order = {}

local WEEK = 604800000
-- How many lost jobs one script passes over.
local BATCH = 32
-- After this many runs, the estimate of their duration is trusted.
local ENOUGH_SAMPLES = 3

local function prolong(role, delay)
  local life = delay + Job.terms.orderTimeout + WEEK
  if redis.call("PTTL", Job.key(role)) < life then
    redis.call("PEXPIRE", Job.key(role), integer(life))
  end
end

local function enqueuedAt(id)
  return id and tonumber(redis.call("ZSCORE", Job.key("order"), id) or nil)
end

local function idAt(position)
  return redis.call("ZRANGE", Job.key("order"), position, position)[1]
end

local function expect(id, when, delay)
  if Job.terms.orderTimeout and enqueuedAt(id) then
    redis.call("HSET", Job.key("expected"), id, when)
    prolong("expected", delay)
    prolong("order", delay)
  end
end

function Order.add()
  if Job.terms.orderTimeout then
    local score = math.max(Clock.now, (enqueuedAt(idAt(-1)) or 0) + 1)
    redis.call("ZADD", Job.key("order"), "NX", integer(score), Job.terms.id)
    prolong("order", 0)
  end
end

function Order.remove(id)
  if Job.terms.orderTimeout then
    redis.call("ZREM", Job.key("order"), id)
    redis.call("HDEL", Job.key("expected"), id)
  end
end

function Order.start()
  expect(Job.terms.id, "running", 0)
end

function Order.expectAfter(delay)
  expect(Job.terms.id, integer(Clock.now + delay), delay)
end

function Order.ahead()
  return Job.terms.orderTimeout and redis.call("ZRANK", Job.key("order"), Job.terms.id) or 0
end

-- When a job with `ahead` others in front should come back, if the first of them may take `untilNext`. Of that,
-- `certain` is known and not estimated.
local function turnIn(pace, ahead, untilNext, certain)
  local delay = untilNext + (ahead - 1) * Pace.interval(pace)
  -- An early estimate may come from one slow run, so it can add no more than half to the time that this job has waited.
  if pace.samples < ENOUGH_SAMPLES then
    local waited = Clock.now - enqueuedAt(Job.terms.id)
    delay = math.min(delay, certain + math.max(waited / 2, ahead * Pace.interval({})))
  end
  local predecessorDue = tonumber(redis.call("HGET", Job.key("expected"), idAt(ahead - 1)) or nil) or 0
  return math.max(delay, predecessorDue - Clock.now + 1)
end

function Order.delayBehindRun(ahead, age)
  local pace = Pace.open()
  return turnIn(pace, ahead, Pace.untilEnd(pace, age, 0.5), Job.terms.cooldown)
end

-- For a job whose key is free: how long it has to wait, or nil if its turn has come. Only with `isSure`, which says
-- that nothing runs on the key, does it take a running job for crashed, or pass over one that is `orderTimeout` late.
-- Lost jobs in a row share that time.
function Order.delay(isSure)
  local missedSince
  local total = Order.ahead()
  for ahead = total, 1, -1 do
    local first = idAt(0)
    local entry = redis.call("HGET", Job.key("expected"), first)
    local due = tonumber(entry or nil)
    if not isSure and (entry == "running" or due and Clock.now >= due + Job.terms.orderTimeout) then
      return nil
    end
    if not due then
      due = not entry and missedSince and math.max(missedSince, enqueuedAt(first)) or Clock.now
      expect(first, integer(due), 0)
    end
    local untilLost = due + Job.terms.orderTimeout - Clock.now
    if untilLost > 0 then
      local pace = Pace.open()
      local untilDue = math.max(due - Clock.now, 0)
      local untilNext = math.min(untilDue + math.max(Pace.interval(pace), Clock.now - due), untilLost)
      return turnIn(pace, ahead, untilNext, untilDue)
    end
    if total - ahead >= BATCH then
      return 1
    end
    missedSince = due
    Order.remove(first)
  end
end

return Order
