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
return { key = key, terms = terms, state = state, number = tonumber(texts[2]) }
end
function Burst.dueAt(burst)
local state = burst.state
if state.last == state.taken or state.last - state.taken >= Burst.FULL then
return Clock.now
end
return math.min(state.lastAt + burst.terms.quiet, state.firstAt + burst.terms.maxWait)
end
function Burst.view(burst)
local state = burst.state
return {
name = burst.key,
version = state.version,
taken = state.taken,
caller = state.caller,
leader = math.min(state.last, state.taken + Burst.FULL),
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
return count > 0 and redis.call("HMGET", key, unpack(Burst.fields("item", first, first + count - 1))) or {}
end
return Burst
end)()
`;

export const BURST_ADD: Script = {
  hash: "68adcb86122c132932bfe022f5a8330e068a5714",
  flaggedHash: "804fcb6127b138ff06e2ad9d9748546db54b5d03",
  parts: [redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_INTEGER, redis.REDIS_LIB_RECENT, redis.REDIS_LIB_REPLY, DEBOUNCE_LIB_BURST, `local MOST_ITEMS = 10000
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
state.firstAt = state.last > state.taken and state.firstAt or Clock.now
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
  hash: "b5617cd393331127239d3f29a14e2147498b7e03",
  flaggedHash: "f9017fc5274b28db3e9112bbd3289550b83e98c2",
  parts: [redis.REDIS_LIB_CLOCK, lock.LOCK_LIB_REQUEST, redis.REDIS_LIB_INTEGER, lock.LOCK_LIB_LIMITS, lock.LOCK_LIB_TOMBSTONES, lock.LOCK_LIB_STEP, redis.REDIS_LIB_REPLY, DEBOUNCE_LIB_BURST, redis.REDIS_LIB_RECENT, lock.LOCK_LIB_ENTRIES, lock.LOCK_LIB_FENCE, lock.LOCK_CROWD_INDEX, lock.LOCK_CROWD_READER, lock.LOCK_LIB_SLOTS, lock.LOCK_LIB_HOLDERS, lock.LOCK_LIB_QUEUE, lock.LOCK_LIB_FORMATS, lock.LOCK_LIB_SMALL, lock.LOCK_CROWD_JOURNAL, lock.LOCK_CROWD_CHANGES, lock.LOCK_CROWD_CROWD, lock.LOCK_LIB_RECORD, lock.LOCK_LIB_TERM, lock.LOCK_LIB_ADMISSION, lock.LOCK_LIB_WAKEUPS, lock.LOCK_LIB_INTERRUPTIONS, lock.LOCK_LIB_HAND_OVER, lock.LOCK_LIB_COMMIT, lock.LOCK_LIB_PLACE, lock.LOCK_LIB_ACQUIRE, `local ABANDONED_AFTER = 10000
local burst = Burst.open(Step.keys[1], cjson.decode(Step.args[1]))
local state = burst.state
local runner = Tombstones.idOf(Request.token)
local isRetry = state.caller == burst.terms.call
local function isAbandoned()
return Clock.now > math.max(state.firstAt + burst.terms.maxWait, state.endedAt or 0) + ABANDONED_AFTER
end
local function check()
if not burst.number then
return { isGone = true }
end
local isNext = burst.number > state.taken and (burst.number <= state.taken + Burst.FULL or isAbandoned())
if not isRetry and not (isNext and Burst.dueAt(burst) <= Clock.now) then
return Burst.view(burst)
end
end
local function begin()
local keepsLeftovers = state.runner or state.failed and Clock.now < state.endedAt + burst.terms.keep
state.first = keepsLeftovers and state.first or state.taken + 1
state.taken = isRetry and state.taken or math.max(math.min(state.last, state.taken + Burst.FULL), burst.number)
state.runner = runner
state.caller = burst.terms.call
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
local items = Burst.page(burst.key, state.first, state.taken, state.largest)
return { first = state.first, last = state.taken, largest = state.largest, items = items }
end
return Acquire.run({ check = check, begin = begin, isRunning = isRunning, outcome = outcome })
`],
};

export const BURST_END: Script = {
  hash: "e6f892f91813c6dc846757e202adbac28cc14686",
  flaggedHash: "a647df1a5c598e4e484510d0760cceece32f039e",
  parts: [redis.REDIS_LIB_CLOCK, lock.LOCK_LIB_REQUEST, redis.REDIS_LIB_INTEGER, lock.LOCK_LIB_LIMITS, lock.LOCK_LIB_TOMBSTONES, lock.LOCK_LIB_STEP, redis.REDIS_LIB_REPLY, DEBOUNCE_LIB_BURST, lock.LOCK_LIB_ENTRIES, lock.LOCK_CROWD_INDEX, lock.LOCK_CROWD_READER, lock.LOCK_LIB_SLOTS, lock.LOCK_LIB_HOLDERS, lock.LOCK_LIB_QUEUE, lock.LOCK_LIB_FORMATS, lock.LOCK_LIB_FENCE, lock.LOCK_LIB_SMALL, lock.LOCK_CROWD_JOURNAL, lock.LOCK_CROWD_CHANGES, lock.LOCK_CROWD_CROWD, lock.LOCK_LIB_RECORD, lock.LOCK_LIB_TERM, lock.LOCK_LIB_WAKEUPS, lock.LOCK_LIB_ADMISSION, lock.LOCK_LIB_INTERRUPTIONS, lock.LOCK_LIB_HAND_OVER, lock.LOCK_LIB_COMMIT, lock.LOCK_LIB_RELEASE, `local REMEMBERED = 20000
local burst = Burst.open(Step.keys[1], cjson.decode(Step.args[1]))
local state = burst.state
local function delete(fields)
for first = 1, #fields, Burst.FULL do
redis.call("HDEL", burst.key, unpack(fields, first, math.min(first + Burst.FULL - 1, #fields)))
end
end
local function sweep()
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
delete(others)
delete(fields)
state.swept = upTo
if upTo == (state.checkpoint or upTo) then
state.checkpoint = state.done
state.checkpointAt = Clock.now
end
end
local function before()
if state.runner ~= Tombstones.idOf(Request.token) then
return
end
local doneBefore = state.done
state.runner = nil
state.caller = nil
state.endedAt = Clock.now
state.failed = Step.args[2] == "failed" or nil
if not state.failed then
state.done = state.taken
state.largest = state.last > state.done and state.largest or 0
sweep()
end
Burst.save(burst)
delete(Burst.fields("item", doneBefore + 1, state.done))
end
return Release.run({ before = before })
`],
};

export const BURST_READ: Script = {
  hash: "e0153fd3f7fa124876cc76bbfca636ec1ec1a96f",
  flaggedHash: "0f4ab933e66e3f366c971d07c17b1facdab65bf2",
  parts: [redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_REPLY, redis.REDIS_LIB_INTEGER, DEBOUNCE_LIB_BURST, `local wanted = cjson.decode(ARGV[1])
return Reply.encode({ items = Burst.page(KEYS[1], wanted.first, wanted.last, wanted.largest) })
`],
};
