// Written by `deno task lua`. Read and edit the feature's lua/ folder, not this file.
// deno-fmt-ignore-file

import type { Script } from "../redis/script.ts";

import * as lock from "./lock.ts";

import * as redis from "./redis.ts";

export const DEBOUNCE_LIB_BURST: string = `local Burst = (function()
local Burst = {}
Burst.FULL = 1000
local SPARE_LIFE = 3600000
local IDLE_LIFE = 60000
function Burst.open(key, terms)
local texts = redis.call("HMGET", key, "state", "call:" .. terms.call)
local start = Clock.now
local state = texts[1] and cjson.decode(texts[1])
or { version = start, swept = start, done = start, taken = start, last = start, largest = 0 }
state.id = state.id or terms.call
state.ripe = math.max(state.ripe or 0, state.taken)
state.upTo = math.max(state.upTo or 0, state.taken)
return { key = key, terms = terms, state = state, number = tonumber(texts[2]) }
end
function Burst.dueAt(burst)
local state = burst.state
if state.last == state.ripe or state.last - state.ripe >= Burst.FULL then
return Clock.now
end
return math.min(state.lastAt + burst.terms.quiet, state.firstAt + burst.terms.maxWait)
end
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
function Burst.save(burst, ...)
burst.state.version = burst.state.version + 1
redis.call("HSET", burst.key, "state", cjson.encode(burst.state), ...)
Burst.prolong(burst)
Reply.publish(burst.terms.channel, Burst.view(burst))
end
function Burst.fields(kind, first, last)
local names = {}
for number = first, last do
table.insert(names, kind .. ":" .. integer(number))
end
return names
end
function Burst.page(key, first, last, largest)
local count = math.min(math.floor(1000000 / math.max(largest, 1000)), last - first + 1)
local items = count > 0 and redis.call("HMGET", key, unpack(Burst.fields("item", first, first + count - 1))) or {}
for position, item in ipairs(items) do
items[position] = Reply.beside(item)
end
return items
end
return Burst
end)()
`;

export const DEBOUNCE_LIB_RUN: string = `local Run = (function()
local Run = {}
function Run.isAlive(state, record)
local holder = Holders.some(record)[1]
return holder ~= nil and holder.token ~= nil and Tombstones.idOf(holder.token) == state.runner
end
function Run.firstKept(burst)
local state = burst.state
local keepsLeftovers = state.runner or state.failed and Clock.now < state.endedAt + burst.terms.keep
return math.max(keepsLeftovers and state.first or state.taken + 1, state.done + 1)
end
function Run.countFailure(burst, message)
local state = burst.state
if not burst.terms.attempts then
return
end
state.message = message
state.failures = state.failures or {}
table.insert(state.failures, state.upTo)
while #state.failures > burst.terms.attempts do
table.remove(state.failures, 1)
end
end
return Run
end)()
`;

export const DEBOUNCE_LIB_USE_UP: string = `local useUp = (function()
local REMEMBERED = 20000
local function delete(burst, fields)
for first = 1, #fields, Burst.FULL do
redis.call("HDEL", burst.key, unpack(fields, first, math.min(first + Burst.FULL - 1, #fields)))
end
end
local function sweep(burst)
local state = burst.state
if state.checkpoint and Clock.now < state.checkpointAt + REMEMBERED then
return
end
local upTo = math.min(state.checkpoint or state.swept, state.swept + 2 * Burst.FULL)
local fields = Burst.fields("from", state.swept + 1, upTo)
local calls = #fields > 0 and redis.call("HMGET", burst.key, unpack(fields)) or {}
local others = Burst.fields("item", state.swept + 1, upTo)
for _, call in ipairs(calls) do
table.insert(others, "call:" .. (call or ""))
end
delete(burst, others)
delete(burst, fields)
state.swept = upTo
if upTo == (state.checkpoint or upTo) then
state.checkpoint = state.done
state.checkpointAt = Clock.now
end
end
local function useUp(burst, last)
local state = burst.state
local doneBefore = state.done
state.done = math.max(state.done, last)
state.taken = math.max(state.taken, last)
state.ripe = math.max(state.ripe, last)
state.first = math.max(state.first or 0, state.done + 1)
state.largest = state.last > state.done and state.largest or 0
if state.done >= state.upTo then
state.failures = nil
state.message = nil
end
sweep(burst)
Burst.save(burst)
delete(burst, Burst.fields("item", doneBefore + 1, state.done))
end
return useUp
end)()
`;

export const BURST_ADD: Script = {
  hash: "b5af185c1bdbe46d9967e8579e7aa0754d6f0037",
  flaggedHash: "def6d23097fbbb13a47c5fdb557ce176699422ab",
  parts: [redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_INTEGER, redis.REDIS_LIB_RECENT, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_REPLY, DEBOUNCE_LIB_BURST, `local MOST_ITEMS = 10000
local WHEN_FULL = 5000
local burst = Burst.open(KEYS[1], cjson.decode(ARGV[2]))
local state = burst.state
if burst.number then
Burst.prolong(burst)
elseif not isRecent(tonumber(ARGV[1])) then
return Reply.encode({ status = "late" })
elseif state.last - state.done >= MOST_ITEMS and Clock.now < state.lastAt + WHEN_FULL then
return Reply.encode({ status = "full" })
else
state.firstAt = state.last > state.ripe and state.firstAt or Clock.now
state.lastAt = Clock.now
state.last = state.last + 1
state.largest = math.max(state.largest, #ARGV[3])
burst.number = state.last
local number = integer(burst.number)
local call = burst.terms.call
Burst.save(burst, "item:" .. number, ARGV[3], "call:" .. call, number, "from:" .. number, call)
end
local view = Burst.view(burst)
view.number = burst.number
return Reply.encode(view)
`],
};

export const BURST_BEGIN: Script = {
  hash: "108144d52c264d4ba605b2b4d53d396227bcda61",
  flaggedHash: "fcf9e871536546d67097d1b2e629f4533e01394f",
  parts: [redis.REDIS_LIB_CLOCK, lock.LOCK_LIB_REQUEST, redis.REDIS_LIB_INTEGER, lock.LOCK_LIB_LIMITS, lock.LOCK_LIB_TOMBSTONES, lock.LOCK_LIB_STEP, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_REPLY, DEBOUNCE_LIB_BURST, lock.LOCK_LIB_ENTRIES, lock.LOCK_CROWD_INDEX, lock.LOCK_CROWD_READER, lock.LOCK_LIB_SLOTS, lock.LOCK_LIB_HOLDERS, DEBOUNCE_LIB_RUN, redis.REDIS_LIB_RECENT, lock.LOCK_LIB_FENCE, lock.LOCK_LIB_QUEUE, lock.LOCK_LIB_FORMATS, lock.LOCK_CROWD_JOURNAL, lock.LOCK_CROWD_CROWD, lock.LOCK_LIB_RECORD, lock.LOCK_LIB_TERM, lock.LOCK_LIB_WASTE, lock.LOCK_LIB_ADMISSION, lock.LOCK_LIB_WAKEUPS, lock.LOCK_LIB_INTERRUPTIONS, lock.LOCK_LIB_HAND_OVER, lock.LOCK_LIB_PLACE, lock.LOCK_LIB_ACQUIRE, `local ABANDONED_AFTER = 10000
local burst = Burst.open(Step.keys[1], cjson.decode(Step.args[1]))
local number = tonumber(Step.args[2])
local state = burst.state
local runner = Tombstones.idOf(Request.token)
local function isAbandoned()
return Clock.now > math.max(state.firstAt + burst.terms.maxWait, state.endedAt or 0) + ABANDONED_AFTER
end
local function isDue()
return number <= state.ripe
or (number <= state.ripe + Burst.FULL or isAbandoned()) and Burst.dueAt(burst) <= Clock.now
end
local function check()
if number > state.last then
return { isGone = true }
end
local isCancelled = state.cancelled and state.cancelled.after < number and number <= state.cancelled.last
if number <= state.taken or isCancelled or not isDue() then
return Burst.view(burst)
end
end
local function begin()
if state.runner and (state.attempt == state.runner or state.taken == state.upTo) then
Run.countFailure(burst)
end
state.first = Run.firstKept(burst)
state.hasCompany = state.ripe > state.taken or state.last > state.taken + 1 or nil
if number > state.ripe then
state.ripe = math.max(math.min(state.last, state.ripe + Burst.FULL), number)
end
state.upTo = state.ripe
state.runner = runner
state.caller = nil
Burst.save(burst)
end
local function isRunning()
return state.runner == runner
end
local function outcome(answer)
if answer.status == "busy" then
Burst.prolong(burst)
return Burst.view(burst)
end
if answer.status ~= "granted" then
return nil
end
return {
first = state.first,
last = state.upTo,
largest = state.largest,
items = Burst.page(burst.key, state.first, state.upTo, state.largest),
hasCompany = state.hasCompany,
failures = state.failures,
message = state.message,
}
end
return Acquire.run({ check = check, begin = begin, isRunning = isRunning, outcome = outcome })
`],
};

export const BURST_CONTROL: Script = {
  hash: "83f6fcac261b21ce1f0881508dcf9469f7a00061",
  flaggedHash: "66d30b825a86cae438fcd811dbb500f65dfb7819",
  parts: [redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_RECENT, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_REPLY, redis.REDIS_LIB_ONLY_ONCE, lock.LOCK_LIB_REQUEST, redis.REDIS_LIB_INTEGER, lock.LOCK_LIB_LIMITS, lock.LOCK_LIB_FORMATS, lock.LOCK_LIB_TOMBSTONES, lock.LOCK_LIB_FENCE, lock.LOCK_LIB_ENTRIES, lock.LOCK_CROWD_INDEX, lock.LOCK_CROWD_READER, lock.LOCK_LIB_SLOTS, lock.LOCK_LIB_HOLDERS, lock.LOCK_LIB_QUEUE, lock.LOCK_CROWD_JOURNAL, lock.LOCK_CROWD_CROWD, lock.LOCK_LIB_RECORD, lock.LOCK_LIB_STEP, DEBOUNCE_LIB_BURST, DEBOUNCE_LIB_RUN, DEBOUNCE_LIB_USE_UP, `local burst = Burst.open(Step.keys[1], cjson.decode(Step.args[1]))
local state = burst.state
local isRunning = Run.isAlive(state, Record.open(1))
local first = isRunning and state.upTo + 1 or Run.firstKept(burst)
local function decide()
return first <= state.last and { last = state.last, hasCallers = state.last > state.taken } or {}
end
local function flush(last, hasCallers)
if not isRunning and not hasCallers and state.taken == last then
state.attempt = state.runner
state.taken = first - 1
end
state.ripe = math.max(state.ripe, last)
Burst.save(burst)
end
local function cancelBehindRun(last)
for from = first, last, Burst.FULL do
local fields = {}
for _, name in ipairs(Burst.fields("item", from, math.min(from + Burst.FULL - 1, last))) do
table.insert(fields, name)
table.insert(fields, "")
end
redis.call("HSET", burst.key, unpack(fields))
end
local isSequel = state.cancelled and state.cancelled.last == state.upTo
state.cancelled = { after = isSequel and state.cancelled.after or state.upTo, last = last }
state.taken = state.taken == state.upTo and last or state.taken
state.ripe = math.max(state.ripe, last)
state.upTo = last
Burst.save(burst)
end
local function act(answer)
if not answer.last then
return
end
local last = math.min(answer.last, state.last)
if Step.args[2] == "flush" then
flush(last, answer.hasCallers)
answer.view = Burst.view(burst)
elseif last >= first and isRunning then
cancelBehindRun(last)
elseif last >= first then
useUp(burst, last)
end
end
return onlyOnce(Step.keys[2], Request.sent, decide, act)
`],
};

export const BURST_END: Script = {
  hash: "4b08b5b673e973b7ce614fa0317286c0afef5a00",
  flaggedHash: "fb67f158f1f8726d92e09160855eb9c4eb7395ed",
  parts: [redis.REDIS_LIB_CLOCK, lock.LOCK_LIB_REQUEST, redis.REDIS_LIB_INTEGER, lock.LOCK_LIB_LIMITS, lock.LOCK_LIB_TOMBSTONES, lock.LOCK_LIB_STEP, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_REPLY, DEBOUNCE_LIB_BURST, lock.LOCK_LIB_ENTRIES, lock.LOCK_CROWD_INDEX, lock.LOCK_CROWD_READER, lock.LOCK_LIB_SLOTS, lock.LOCK_LIB_HOLDERS, DEBOUNCE_LIB_RUN, DEBOUNCE_LIB_USE_UP, lock.LOCK_LIB_QUEUE, lock.LOCK_LIB_FORMATS, lock.LOCK_LIB_FENCE, lock.LOCK_CROWD_JOURNAL, lock.LOCK_CROWD_CROWD, lock.LOCK_LIB_RECORD, lock.LOCK_LIB_TERM, lock.LOCK_LIB_WASTE, lock.LOCK_LIB_ADMISSION, lock.LOCK_LIB_WAKEUPS, lock.LOCK_LIB_INTERRUPTIONS, lock.LOCK_LIB_HAND_OVER, lock.LOCK_LIB_RELEASE, `local burst = Burst.open(Step.keys[1], cjson.decode(Step.args[1]))
local how = Step.args[2]
local details = cjson.decode(Step.args[3])
local state = burst.state
local function giveUp(last)
last = state.cancelled and state.cancelled.after == last and state.cancelled.last or last
state.taken = math.max(last, state.done)
useUp(burst, last)
end
local function endRun()
state.runner = nil
state.caller = nil
state.endedAt = Clock.now
state.failed = how ~= "succeeded" or nil
if how == "succeeded" then
return useUp(burst, state.upTo)
end
if how == "threw" then
state.taken = state.upTo
Run.countFailure(burst, details.message)
end
if details.givenUp then
return giveUp(details.givenUp)
end
Burst.save(burst)
end
local function before()
if state.runner == Tombstones.idOf(Request.token) then
endRun()
end
return Burst.view(burst)
end
return Release.run({ before = before })
`],
};

export const BURST_READ: Script = {
  hash: "c51065451e992a09b37e18385b47ef06002b207a",
  flaggedHash: "b1b4654c39bfe8d858b0e58e64b77b08fbff9b1b",
  parts: [redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_REPLY, redis.REDIS_LIB_INTEGER, DEBOUNCE_LIB_BURST, `local wanted = cjson.decode(ARGV[1])
return Reply.encode({ items = Burst.page(KEYS[1], wanted.first, wanted.last, wanted.largest) })
`],
};

export const BURST_REPORT: Script = {
  hash: "a2c1ed16b85ee2ad696a2f957b003e4910cb6b8e",
  flaggedHash: "8b3f5abe088b4caab2cdf568dde1d847509acc11",
  parts: [redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_REPLY, redis.REDIS_LIB_INTEGER, DEBOUNCE_LIB_BURST, `local burst = Burst.open(KEYS[1], cjson.decode(ARGV[1]))
local state = burst.state
if state.runner == ARGV[2] then
state.attempt = state.runner
state.taken = ARGV[3] == "running" and state.upTo or state.taken
Burst.save(burst)
end
return Reply.encode({})
`],
};
