// Written by `deno task lua`. Read and edit the feature's lua/ folder, not this file.
// deno-fmt-ignore-file

import type { Script } from "../redis/script.ts";

import * as lock from "./lock.ts";

import * as redis from "./redis.ts";

export const ONCE_LIB_CACHE: string = `local Cache = (function()
local Cache = {}
function Cache.readNote(text)
return text and cjson.decode(text) or { id = "" }
end
function Cache.open(keys, texts)
return { keys = keys, value = texts[1], note = Cache.readNote(texts[2]) }
end
function Cache.copy(cache)
return cache.note.hasCopy and redis.call("GET", cache.keys[3])
end
function Cache.news(cache, caller)
local isNewer = caller.known ~= nil and caller.known ~= cache.note.id
local text = (isNewer or not caller.rejected) and cache.value or isNewer and Cache.copy(cache)
if text then
return { text = text, id = cache.note.id, age = isNewer and cache.note.id ~= "" and "new" or "fresh" }
end
end
function Cache.hasAwaitedFailed(cache, caller)
return cache.note.failure ~= nil and cache.note.failure.id == caller.awaited
end
return Cache
end)()
`;

export const ONCE_BEGIN: Script = {
  hash: "2d6e7775c44a11631cd0988ecff5141437f8a673",
  flaggedHash: "639dce134a96417c930b517bfefa075772c693b1",
  parts: [redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_REPLY, redis.REDIS_LIB_INTEGER, lock.LOCK_LIB_LIMITS, lock.LOCK_LIB_TOMBSTONES, lock.LOCK_LIB_ENTRIES, lock.LOCK_CROWD_INDEX, lock.LOCK_CROWD_READER, lock.LOCK_LIB_SLOTS, lock.LOCK_LIB_HOLDERS, lock.LOCK_LIB_REQUEST, lock.LOCK_LIB_STEP, ONCE_LIB_CACHE, redis.REDIS_LIB_RECENT, lock.LOCK_LIB_FENCE, lock.LOCK_LIB_QUEUE, lock.LOCK_LIB_FORMATS, lock.LOCK_CROWD_JOURNAL, lock.LOCK_CROWD_CROWD, lock.LOCK_LIB_RECORD, lock.LOCK_LIB_TERM, lock.LOCK_LIB_WASTE, lock.LOCK_LIB_ADMISSION, lock.LOCK_LIB_WAKEUPS, lock.LOCK_LIB_INTERRUPTIONS, lock.LOCK_LIB_HAND_OVER, lock.LOCK_LIB_PLACE, lock.LOCK_LIB_ACQUIRE, `local caller = cjson.decode(Step.args[1])
local cache = Cache.open(Step.keys, redis.call("MGET", Step.keys[1], Step.keys[2]))
local note = cache.note
local running
local function isStaleWithin(window)
return not cache.value and note.hasCopy and Clock.now < note.freshUntil + math.min(window, note.stale)
end
local servesStale = not caller.rejected and isStaleWithin(caller.stale)
local hasFailed = note.failure and Clock.now < note.failure.keptUntil or Cache.hasAwaitedFailed(cache, caller)
local function staleWithoutRefresh()
local mustRest = hasFailed or Clock.now < (note.retryAt or 0)
local text = servesStale and mustRest and Cache.copy(cache)
return text and { text = text, id = note.id, age = "stale" }
end
local function check(records)
local holder = Holders.some(records[1])[1]
running = holder and holder.token and not holder.forgotten and Tombstones.idOf(holder.token) or nil
local found = Cache.news(cache, caller) or staleWithoutRefresh()
if found then
found.text = Reply.beside(found.text)
return found
end
return hasFailed and { failure = note.failure.message } or nil
end
local function outcomeOf(answer)
local outcome = { id = note.id, running = running }
if answer.status == "granted" or answer.status == "busy" and servesStale then
outcome.text = Reply.beside(cache.value or isStaleWithin(math.huge) and Cache.copy(cache) or nil)
outcome.age = cache.value and "fresh" or servesStale and "stale" or "expired"
end
return outcome
end
return Acquire.run({ check = check, outcome = outcomeOf })
`],
};

export const ONCE_END: Script = {
  hash: "ecdfdbd368a26a2364de5cbbbb21dd5f1f736a4a",
  flaggedHash: "fdff6773cfd03349b9f3aba5b957942861432b30",
  parts: [redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_INTEGER, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_REPLY, lock.LOCK_LIB_REQUEST, lock.LOCK_LIB_LIMITS, lock.LOCK_LIB_TOMBSTONES, lock.LOCK_LIB_STEP, ONCE_LIB_CACHE, lock.LOCK_LIB_ENTRIES, lock.LOCK_CROWD_INDEX, lock.LOCK_CROWD_READER, lock.LOCK_LIB_SLOTS, lock.LOCK_LIB_HOLDERS, lock.LOCK_LIB_QUEUE, lock.LOCK_LIB_FORMATS, lock.LOCK_LIB_FENCE, lock.LOCK_CROWD_JOURNAL, lock.LOCK_CROWD_CROWD, lock.LOCK_LIB_RECORD, lock.LOCK_LIB_TERM, lock.LOCK_LIB_WASTE, lock.LOCK_LIB_ADMISSION, lock.LOCK_LIB_WAKEUPS, lock.LOCK_LIB_INTERRUPTIONS, lock.LOCK_LIB_HAND_OVER, lock.LOCK_LIB_RELEASE, `local FOR_WAITERS = 15000
local MOST_PUSHED = 8000
local terms = cjson.decode(Step.args[1])
local text = Step.args[2]
local id = Tombstones.idOf(Request.token)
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
`],
};

export const ONCE_FORGET: Script = {
  hash: "b4799680cf2ef132e7d91a398e04907ec9b14ee0",
  flaggedHash: "cfcda9214d175b1d83a97df87847c5830d235b9a",
  parts: [redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_RECENT, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_REPLY, redis.REDIS_LIB_ONLY_ONCE, lock.LOCK_LIB_REQUEST, lock.LOCK_LIB_LIMITS, redis.REDIS_LIB_INTEGER, lock.LOCK_LIB_TOMBSTONES, lock.LOCK_LIB_ENTRIES, lock.LOCK_CROWD_INDEX, lock.LOCK_CROWD_READER, lock.LOCK_LIB_SLOTS, lock.LOCK_LIB_HOLDERS, lock.LOCK_LIB_FORMATS, lock.LOCK_LIB_FENCE, lock.LOCK_LIB_QUEUE, lock.LOCK_CROWD_JOURNAL, lock.LOCK_CROWD_CROWD, lock.LOCK_LIB_RECORD, lock.LOCK_LIB_STEP, lock.LOCK_LIB_TERM, lock.LOCK_LIB_WASTE, lock.LOCK_LIB_ADMISSION, lock.LOCK_LIB_WAKEUPS, lock.LOCK_LIB_INTERRUPTIONS, lock.LOCK_LIB_HAND_OVER, ONCE_LIB_CACHE, `local function decide()
local cache = Cache.open(Step.keys, redis.call("MGET", Step.keys[1], Step.keys[2]))
local isStale = cache.note.hasCopy and Clock.now < cache.note.freshUntil + cache.note.stale
return { existed = (cache.value or isStale) and true or false }
end
local function act()
local record = Record.open(1)
for _, holder in ipairs(Holders.some(record)) do
holder.forgotten = true
Holders.update(record, holder)
end
HandOver.commit({ record })
redis.call("DEL", Step.keys[1], Step.keys[2], Step.keys[3])
end
return onlyOnce(Step.keys[4], Request.sent, decide, act)
`],
};

export const ONCE_LOOK: Script = {
  hash: "07ae108484649c13a8351873c5c50711af0c1d84",
  flaggedHash: "f8885a9d82b600e087fefb09f2b0056af52a780f",
  parts: [redis.REDIS_LIB_BESIDE, ONCE_LIB_CACHE, `local texts = redis.call("MGET", KEYS[1], KEYS[2], KEYS[4])
local cache = Cache.open(KEYS, texts)
local caller = cjson.decode(ARGV[1])
local news = Cache.news(cache, caller)
if news then
news.text = Beside.add(news.text)
return Beside.join(cjson.encode({ edgeLock = 1, news = news }))
end
local isTaken = texts[3] and string.find(texts[3], '"token":', 1, true) ~= nil
return cjson.encode({ edgeLock = 1, mustWait = isTaken and not Cache.hasAwaitedFailed(cache, caller) })
`],
};
