// Written by `deno task lua`. Read and edit the feature's lua/ folder, not this file.
// deno-fmt-ignore-file

import type { Script } from "../redis/script.ts";

import * as lock from "./lock.ts";

import * as redis from "./redis.ts";

export const JOBS_LIB_JOB: string = `local Job = (function()
local Job = {}
function Job.open(keys, step, json)
Job.keys = keys
Job.step = step
Job.terms = cjson.decode(json)
end
function Job.key(role)
return Job.keys[Job.terms.roles[role]]
end
return Job
end)()
`;

export const JOBS_LIB_ORDER: string = `local Order = (function()
local Order = {}
local WEEK = 604800000
local BATCH = 32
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
local function turnIn(pace, ahead, untilNext, certain)
local delay = untilNext + (ahead - 1) * Pace.interval(pace)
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
end)()
`;

export const JOBS_LIB_PACE: string = `local Pace = (function()
local Pace = {}
local UNKNOWN_DURATION = 100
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
function Pace.interval(pace)
local run = (pace.duration or UNKNOWN_DURATION) * SLACK + GAP
return pace.isLock and run or (run + Job.terms.cooldown) / Job.terms.concurrency
end
function Pace.untilEnd(pace, age, growth)
local expected = (pace.duration or UNKNOWN_DURATION) * SLACK
return (age < expected and expected - age or growth * age) + GAP + Job.terms.cooldown
end
function Pace.book(pace, delay, age)
local wasIdle = pace.endedAt and Clock.now - age - pace.endedAt > 2 * Pace.interval(pace) + 5000
local taken = not wasIdle and pace.bookedUntil or 0
pace.bookedUntil = math.ceil(math.max(Clock.now + delay, taken + Pace.interval(pace)))
pace.endedAt = not wasIdle and pace.endedAt or nil
save(pace)
return pace.bookedUntil - Clock.now
end
return Pace
end)()
`;

export const JOBS_LIB_PROGRESS: string = `local Progress = (function()
local Progress = {}
local DAY = 86400000
local SEAL_LIFE = "60000"
function Progress.read()
local text = redis.call("GET", Job.key("progress"))
if text == "done" then
return { isDone = true }
end
return text and text ~= "sealed" and cjson.decode(text) or { attempt = 0 }
end
function Progress.isAnothersId()
if not Job.terms.argsHash then
return false
end
local texts = redis.call("MGET", Job.key("firstArgs"), Job.key("ownProgress"))
return texts[2] or texts[1] and texts[1] ~= Job.terms.argsHash
end
local function write(text, life)
if Job.terms.argsHash then
redis.call("SET", Job.key("firstArgs"), Job.terms.argsHash, "PX", integer(life))
end
redis.call("SET", Job.key("progress"), text, "PX", integer(life))
end
function Progress.save(progress, delay)
write(cjson.encode(progress), delay + math.max(Job.terms.remember, DAY))
end
function Progress.finish()
write("done", Job.terms.remember)
end
function Progress.seal()
redis.call("SET", Job.key("progress"), "sealed", "NX", "PX", SEAL_LIFE)
end
function Progress.outdated(progress)
if not progress.isDone and progress.attempt > Job.terms.attempt then
return { status = "stale", attempt = progress.attempt, args = progress.args, retryAfter = progress.at - Clock.now }
end
end
return Progress
end)()
`;

export const JOBS_LIB_RATE: string = `local Rate = (function()
local Rate = {}
local LONGEST_SPREAD = 300000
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
function Rate.book()
local at = Clock.now
for _, window in ipairs(Job.terms.rate) do
local place
window.schedule, place = nextPlace(window)
at = math.max(at, place)
end
for _, window in ipairs(Job.terms.rate) do
if at < window.schedule.to then
window.schedule.count = window.schedule.count + 1
redis.call("SET", window.scheduleKey, cjson.encode(window.schedule), "PX", scheduleLife(window))
end
end
return at - Clock.now
end
function Rate.spend()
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
end)()
`;

export const JOBS_LIB_UNIQUE: string = `local Unique = (function()
local Unique = {}
local function isMine()
return Job.terms.unique and redis.call("GET", Job.key("unique")) == Job.terms.id
end
function Unique.mark()
return not Job.terms.unique
or redis.call("SET", Job.key("unique"), Job.terms.id, "NX", "PX", integer(Job.terms.uniqueFor))
or isMine()
end
function Unique.prolong(delay)
if isMine() then
redis.call("PEXPIRE", Job.key("unique"), integer(delay + Job.terms.uniqueFor))
end
end
function Unique.clear()
if isMine() then
redis.call("DEL", Job.key("unique"))
end
end
function Unique.start()
if Job.terms.unique == "until-start" then
Unique.clear()
else
Unique.prolong(0)
end
end
return Unique
end)()
`;

export const JOB_DELETE: Script = {
  hash: "56fcf937c6c0508d7f353461346a1fad7221842f",
  flaggedHash: "e40468d0669cfb81213a92b7a16da4dcd7ef47c7",
  parts: [redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_RECENT, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_REPLY, redis.REDIS_LIB_ONLY_ONCE, `local matching = {}
for position, text in ipairs(redis.call("MGET", unpack(KEYS, 2))) do
local wanted = ARGV[position + 1]
if text and (wanted == "" or wanted == text) then
table.insert(matching, KEYS[position + 1])
end
end
local function decide()
return { count = #matching }
end
local function act()
if #matching > 0 then
redis.call("DEL", unpack(matching))
end
end
return onlyOnce(KEYS[1], tonumber(ARGV[1]), decide, act)
`],
};

export const JOB_END: Script = {
  hash: "7b3c7dbf770c312d37b889722c3e87c4ae942724",
  flaggedHash: "22e4b543a78aa17b71f3dbb17653ff363eb1f2aa",
  parts: [redis.REDIS_LIB_CLOCK, lock.LOCK_LIB_REQUEST, redis.REDIS_LIB_INTEGER, lock.LOCK_LIB_LIMITS, lock.LOCK_LIB_TOMBSTONES, lock.LOCK_LIB_STEP, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_REPLY, lock.LOCK_LIB_ENTRIES, lock.LOCK_CROWD_INDEX, lock.LOCK_CROWD_READER, lock.LOCK_LIB_SLOTS, lock.LOCK_LIB_HOLDERS, lock.LOCK_LIB_QUEUE, lock.LOCK_LIB_FORMATS, lock.LOCK_LIB_FENCE, lock.LOCK_CROWD_JOURNAL, lock.LOCK_CROWD_CROWD, lock.LOCK_LIB_RECORD, lock.LOCK_LIB_TERM, lock.LOCK_LIB_WASTE, lock.LOCK_LIB_ADMISSION, lock.LOCK_LIB_WAKEUPS, lock.LOCK_LIB_INTERRUPTIONS, lock.LOCK_LIB_HAND_OVER, lock.LOCK_LIB_RELEASE, JOBS_LIB_JOB, JOBS_LIB_PROGRESS, JOBS_LIB_UNIQUE, JOBS_LIB_PACE, JOBS_LIB_ORDER, `Job.open(Step.keys, Step.args[1], Step.args[2])
local me = Tombstones.idOf(Request.token)
local function finish(progress)
if not progress.isDone then
Progress.finish()
end
Unique.clear()
Order.remove(Job.terms.id)
end
local function defer(progress)
local terms = Job.terms
Unique.prolong(terms.delay)
Order.expectAfter(terms.delay)
progress.runner = nil
progress.runs = terms.wasLost and progress.runs or nil
if terms.nextArgs then
progress = { attempt = terms.attempt + 1, args = terms.nextArgs, at = Clock.now + terms.delay }
end
Progress.save(progress, terms.delay)
end
local function before(stands, holder)
local progress = Progress.read()
if Progress.outdated(progress) then
return
end
if stands then
Pace.noteRun(Clock.now - holder.since)
end
if Job.step == "finish" then
finish(progress)
elseif progress.runner == me then
defer(progress)
end
end
return Release.run({ before = before })
`],
};

export const JOB_MARK: Script = {
  hash: "dd00cb27d221c9c9f1da7505425052632810f2ec",
  flaggedHash: "c67b14a426b1025dc363717595b17f4f05468fc4",
  parts: [redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_RECENT, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_REPLY, JOBS_LIB_JOB, redis.REDIS_LIB_INTEGER, JOBS_LIB_PROGRESS, JOBS_LIB_UNIQUE, JOBS_LIB_PACE, JOBS_LIB_ORDER, `Job.open(KEYS, ARGV[2], ARGV[3])
local status = "ok"
if not isRecent(tonumber(ARGV[1])) then
status = "late"
elseif Job.step == "touch" then
Unique.prolong(0)
elseif Job.step == "withdraw" then
Progress.seal()
Unique.clear()
Order.remove(Job.terms.id)
elseif redis.call("EXISTS", Job.key("progress")) == 0 and Unique.mark() then
Order.add()
else
Progress.seal()
status = "duplicate"
end
return Reply.encode({ status = status })
`],
};

export const JOB_PAUSE: Script = {
  hash: "543255e65df15012f8ca55c749b343dcf5b5f0a7",
  flaggedHash: "70c58925792c01fb275ffb2a29eb112999115052",
  parts: [redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_INTEGER, redis.REDIS_LIB_RECENT, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_REPLY, redis.REDIS_LIB_ONLY_ONCE, `local present = Clock.now + math.max(redis.call("PTTL", KEYS[1]), 0)
local function decide()
return { ends = math.max(ARGV[3] + (ARGV[2] == "for" and Clock.now or 0), present) }
end
local function act(answer)
if answer.ends > present then
redis.call("SET", KEYS[1], ARGV[4], "PX", integer(answer.ends - Clock.now))
end
end
return onlyOnce(KEYS[2], tonumber(ARGV[1]), decide, act)
`],
};

export const JOB_READ: Script = {
  hash: "52e3006142e650cf203009a6b3ad4ac8483a8b58",
  flaggedHash: "6d3dfe463c3f1593e563b1544029de4d194a09ff",
  parts: [redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_REPLY, `local function readOrder(orderKey, expectedKey)
local first = redis.call("ZRANGE", orderKey, 0, 0)[1]
if not first then
return { count = 0 }
end
local expected = redis.call("HGET", expectedKey, first) or "unknown"
local due = tonumber(expected)
return {
count = redis.call("ZCARD", orderKey),
next = first,
hasBegun = expected == "running",
dueIn = due and due - Clock.now,
}
end
local entries = {}
if ARGV[1] == "orders" then
for position = 1, #KEYS, 2 do
table.insert(entries, readOrder(KEYS[position], KEYS[position + 1]))
end
else
for position, text in ipairs(redis.call("MGET", unpack(KEYS))) do
local left = text and ARGV[1] == "timed" and math.max(redis.call("PTTL", KEYS[position]), 1) or 0
entries[position] = { text = text or nil, left = left }
end
end
return Reply.encode({ entries = entries })
`],
};

export const JOB_START: Script = {
  hash: "c3053c7aa2ff9fbc11e9e6c2d34dc2eea5d2542a",
  flaggedHash: "e1a96d04ff5711268d1a32895f503e848b7c5981",
  parts: [redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_INTEGER, lock.LOCK_LIB_REQUEST, lock.LOCK_LIB_LIMITS, lock.LOCK_LIB_TOMBSTONES, lock.LOCK_LIB_STEP, redis.REDIS_LIB_RECENT, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_REPLY, lock.LOCK_LIB_ENTRIES, lock.LOCK_LIB_FENCE, lock.LOCK_CROWD_INDEX, lock.LOCK_CROWD_READER, lock.LOCK_LIB_SLOTS, lock.LOCK_LIB_HOLDERS, lock.LOCK_LIB_QUEUE, lock.LOCK_LIB_FORMATS, lock.LOCK_CROWD_JOURNAL, lock.LOCK_CROWD_CROWD, lock.LOCK_LIB_RECORD, lock.LOCK_LIB_TERM, lock.LOCK_LIB_WASTE, lock.LOCK_LIB_ADMISSION, lock.LOCK_LIB_WAKEUPS, lock.LOCK_LIB_INTERRUPTIONS, lock.LOCK_LIB_HAND_OVER, lock.LOCK_LIB_PLACE, lock.LOCK_LIB_ACQUIRE, JOBS_LIB_JOB, JOBS_LIB_PROGRESS, JOBS_LIB_UNIQUE, JOBS_LIB_PACE, JOBS_LIB_ORDER, JOBS_LIB_RATE, `Job.open(Step.keys, Step.args[1], Step.args[2])
local LONGEST_BUSY = 3600000
local me = Tombstones.idOf(Request.token)
local progress = Progress.read()
local isLostTooOften = (progress.runs or 0) >= Job.terms.maxLostRuns and progress.runner ~= me
local lockRecords
local function deferred(reason, delay)
delay = math.ceil(delay)
Unique.prolong(delay)
Order.expectAfter(delay)
return { status = "deferred", reason = reason, retryAfter = delay }
end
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
local paused = redis.call("PTTL", Job.key("pause"))
if paused > 0 then
return deferred("paused", paused + Job.terms.random * math.min(paused, 1000))
end
return Rate.isExceeded() and booked("rate", Rate.book) or nil
end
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
`],
};
