// Written by `deno task lua`. Read and edit the feature's lua/ folder, not this file.
// deno-fmt-ignore-file

import type { Script } from "../redis/script.ts";

import * as lock from "./lock.ts";

import * as redis from "./redis.ts";

export const ONCE_LIB_CACHE: string = `local Cache = (function()
local Cache = {}
function Cache.open(keys, texts)
return { keys = keys, value = texts[1], note = texts[2] and cjson.decode(texts[2]) or { id = "" } }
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
return Cache
end)()
`;

export const ONCE_BEGIN: Script = {
  hash: "a1900160c6ada1227802fc0a902521e4e116ac52",
  flaggedHash: "5a383803487d035ea8fddbbf54b45f11fe0c36fe",
  parts: [redis.REDIS_LIB_CLOCK, lock.LOCK_LIB_REQUEST, lock.LOCK_LIB_STEP, ONCE_LIB_CACHE, redis.REDIS_LIB_INTEGER, redis.REDIS_LIB_RECENT, redis.REDIS_LIB_REPLY, lock.LOCK_LIB_LIMITS, lock.LOCK_LIB_TOMBSTONES, lock.LOCK_LIB_ENTRIES, lock.LOCK_LIB_FENCE, lock.LOCK_CROWD_INDEX, lock.LOCK_CROWD_READER, lock.LOCK_LIB_SLOTS, lock.LOCK_LIB_HOLDERS, lock.LOCK_LIB_QUEUE, lock.LOCK_LIB_FORMATS, lock.LOCK_LIB_SMALL, lock.LOCK_CROWD_JOURNAL, lock.LOCK_CROWD_CHANGES, lock.LOCK_CROWD_CROWD, lock.LOCK_LIB_RECORD, lock.LOCK_LIB_TERM, lock.LOCK_LIB_ADMISSION, lock.LOCK_LIB_WAKEUPS, lock.LOCK_LIB_INTERRUPTIONS, lock.LOCK_LIB_HAND_OVER, lock.LOCK_LIB_COMMIT, lock.LOCK_LIB_PLACE, lock.LOCK_LIB_ACQUIRE, `local caller = cjson.decode(Step.args[1])
local cache = Cache.open(Step.keys, redis.call("MGET", Step.keys[1], Step.keys[2]))
local note = cache.note
local function isStaleWithin(window)
return not cache.value and note.hasCopy and Clock.now < note.freshUntil + math.min(window, note.stale)
end
local servesStale = not caller.rejected and isStaleWithin(caller.stale)
local function check()
local news = Cache.news(cache, caller)
local mustRest = not news and servesStale and Clock.now < (note.retryAt or 0)
local text = mustRest and Cache.copy(cache)
return news or text and { text = text, id = note.id, age = "stale" } or nil
end
local function outcomeOf(answer)
local outcome = { id = note.id }
if answer.status == "granted" or answer.status == "busy" and servesStale then
outcome.text = cache.value or isStaleWithin(math.huge) and Cache.copy(cache) or nil
outcome.age = cache.value and "fresh" or servesStale and "stale" or "expired"
end
return outcome
end
return Acquire.run({ check = check, outcome = outcomeOf })
`],
};

export const ONCE_END: Script = {
  hash: "afbe10c279586aa15902c41cbcc54dd164004300",
  flaggedHash: "b4f004c84be140396b276b8bbe8b176f6d4569a9",
  parts: [redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_INTEGER, redis.REDIS_LIB_REPLY, lock.LOCK_LIB_REQUEST, lock.LOCK_LIB_LIMITS, lock.LOCK_LIB_TOMBSTONES, lock.LOCK_LIB_STEP, lock.LOCK_LIB_ENTRIES, lock.LOCK_CROWD_INDEX, lock.LOCK_CROWD_READER, lock.LOCK_LIB_SLOTS, lock.LOCK_LIB_HOLDERS, lock.LOCK_LIB_QUEUE, lock.LOCK_LIB_FORMATS, lock.LOCK_LIB_FENCE, lock.LOCK_LIB_SMALL, lock.LOCK_CROWD_JOURNAL, lock.LOCK_CROWD_CHANGES, lock.LOCK_CROWD_CROWD, lock.LOCK_LIB_RECORD, lock.LOCK_LIB_TERM, lock.LOCK_LIB_WAKEUPS, lock.LOCK_LIB_ADMISSION, lock.LOCK_LIB_INTERRUPTIONS, lock.LOCK_LIB_HAND_OVER, lock.LOCK_LIB_COMMIT, lock.LOCK_LIB_RELEASE, `local FOR_WAITERS = 15000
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
`],
};

export const ONCE_FORGET: Script = {
  hash: "3983e65d5759f0a6c66a4c64524c11a8df5ca27f",
  flaggedHash: "4e5c5fce33a1c5cfae607332f76ad4520ecc7e37",
  parts: [redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_RECENT, redis.REDIS_LIB_REPLY, redis.REDIS_LIB_ONLY_ONCE, lock.LOCK_LIB_REQUEST, lock.LOCK_LIB_LIMITS, redis.REDIS_LIB_INTEGER, lock.LOCK_LIB_TOMBSTONES, lock.LOCK_LIB_ENTRIES, lock.LOCK_CROWD_INDEX, lock.LOCK_CROWD_READER, lock.LOCK_LIB_SLOTS, lock.LOCK_LIB_HOLDERS, lock.LOCK_LIB_FORMATS, lock.LOCK_LIB_FENCE, lock.LOCK_LIB_QUEUE, lock.LOCK_LIB_SMALL, lock.LOCK_CROWD_JOURNAL, lock.LOCK_CROWD_CHANGES, lock.LOCK_CROWD_CROWD, lock.LOCK_LIB_RECORD, lock.LOCK_LIB_STEP, lock.LOCK_LIB_WAKEUPS, lock.LOCK_LIB_TERM, lock.LOCK_LIB_ADMISSION, lock.LOCK_LIB_INTERRUPTIONS, lock.LOCK_LIB_HAND_OVER, lock.LOCK_LIB_COMMIT, ONCE_LIB_CACHE, `local function decide()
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
commit({ record })
redis.call("DEL", Step.keys[1], Step.keys[2], Step.keys[3])
end
return onlyOnce(Step.keys[4], Request.sent, decide, act)
`],
};

export const ONCE_LOOK: Script = {
  hash: "6b0e4fbe95cc293fe1079a7686ef088f5fab4d26",
  flaggedHash: "2060712284f414e4a6c41f16422f66b9392db005",
  parts: [ONCE_LIB_CACHE, `local texts = redis.call("MGET", KEYS[1], KEYS[2], KEYS[4])
local news = Cache.news(Cache.open(KEYS, texts), cjson.decode(ARGV[1]))
local isTaken = texts[3] and string.find(texts[3], '"token":', 1, true) ~= nil
return cjson.encode({ edgeLock = 1, news = news, isTaken = isTaken })
`],
};
