// Written by `deno task lua`. Read and edit the feature's lua/ folder, not this file.
// deno-fmt-ignore-file

import type { Script } from "../redis/script.ts";

import * as lock from "./lock.ts";

import * as redis from "./redis.ts";

export const IDEMPOTENCY_LIB_STORED: string = `local Stored = (function()
local MARK = "edge-lock/1 "
local Stored = {}
Stored.terms = cjson.decode(Step.args[1])
Stored.me = Tombstones.idOf(Request.token)
function Stored.read()
local text = redis.call("GET", Step.keys[1])
if not text then
return { state = "free", attempt = 0 }
end
local headEnd = string.find(text, "\\n", 1, true)
if not headEnd or string.sub(text, 1, #MARK) ~= MARK then
error("the key holds a format that this edge-lock does not know", 0)
end
return cjson.decode(string.sub(text, #MARK + 1, headEnd - 1)), string.sub(text, headEnd + 1)
end
function Stored.write(state, attempt, response, life)
local head = {
state = state,
fingerprint = Stored.terms.fingerprint,
content = Stored.terms.content,
value = Stored.terms.value,
attempt = attempt,
by = Stored.me,
at = Clock.now,
leased = state == "streaming" or nil,
}
redis.call("SET", Step.keys[1], MARK .. cjson.encode(head) .. "\\n" .. response, "PX", integer(life))
end
return Stored
end)()
`;

export const REQUEST_BEGIN: Script = {
  hash: "3dfe190592d25a84654193519028aae5ef4d2bf3",
  flaggedHash: "d72f53c1cea81961a4880c386119e48ab192e872",
  parts: [redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_REPLY, redis.REDIS_LIB_INTEGER, lock.LOCK_LIB_REQUEST, lock.LOCK_LIB_LIMITS, lock.LOCK_LIB_TOMBSTONES, lock.LOCK_LIB_STEP, IDEMPOTENCY_LIB_STORED, redis.REDIS_LIB_RECENT, lock.LOCK_LIB_ENTRIES, lock.LOCK_LIB_FENCE, lock.LOCK_CROWD_INDEX, lock.LOCK_CROWD_READER, lock.LOCK_LIB_SLOTS, lock.LOCK_LIB_HOLDERS, lock.LOCK_LIB_QUEUE, lock.LOCK_LIB_FORMATS, lock.LOCK_CROWD_JOURNAL, lock.LOCK_CROWD_CROWD, lock.LOCK_LIB_RECORD, lock.LOCK_LIB_TERM, lock.LOCK_LIB_WASTE, lock.LOCK_LIB_ADMISSION, lock.LOCK_LIB_WAKEUPS, lock.LOCK_LIB_INTERRUPTIONS, lock.LOCK_LIB_HAND_OVER, lock.LOCK_LIB_PLACE, lock.LOCK_LIB_ACQUIRE, `local STREAMING = 30000
local head, response = Stored.read()
local function isSameRequest()
if head.value and Stored.terms.value then
return head.value == Stored.terms.value
end
local fingerprint, content = Stored.terms.fingerprint, Stored.terms.content
return head.fingerprint == fingerprint
or head.fingerprint == ""
or fingerprint == ""
or content ~= nil and head.content == content
end
local function isFlowing(record)
if head.leased then
return record.tally.holders > 0
end
return Clock.now <= head.at + STREAMING
end
local function check(records)
if head.state == "free" then
return nil
end
if not isSameRequest() then
return { status = "different" }
end
if head.state == "streaming" and not isFlowing(records[1]) then
return { status = "unkept" }
end
if head.state ~= "running" then
return { status = head.state, response = Reply.beside(response) }
end
end
local function begin()
head.attempt = head.attempt + 1
Stored.write("running", head.attempt, "", Stored.terms.running)
end
local function isRunning()
return head.state == "running" and head.by == Stored.me
end
local function outcome()
return { attempt = head.attempt }
end
return Acquire.run({ check = check, begin = begin, isRunning = isRunning, outcome = outcome })
`],
};

export const REQUEST_END: Script = {
  hash: "1689cca09ad3a010c7345b51451d410a05e48f57",
  flaggedHash: "8b649087d5dd72e38c1f8ce0a867132c0f6e9797",
  parts: [redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_REPLY, lock.LOCK_LIB_REQUEST, lock.LOCK_LIB_STEP, redis.REDIS_LIB_INTEGER, lock.LOCK_LIB_LIMITS, lock.LOCK_LIB_TOMBSTONES, IDEMPOTENCY_LIB_STORED, lock.LOCK_LIB_ENTRIES, lock.LOCK_CROWD_INDEX, lock.LOCK_CROWD_READER, lock.LOCK_LIB_SLOTS, lock.LOCK_LIB_HOLDERS, lock.LOCK_LIB_QUEUE, lock.LOCK_LIB_FORMATS, lock.LOCK_LIB_FENCE, lock.LOCK_CROWD_JOURNAL, lock.LOCK_CROWD_CROWD, lock.LOCK_LIB_RECORD, lock.LOCK_LIB_TERM, lock.LOCK_LIB_WASTE, lock.LOCK_LIB_ADMISSION, lock.LOCK_LIB_WAKEUPS, lock.LOCK_LIB_INTERRUPTIONS, lock.LOCK_LIB_HAND_OVER, lock.LOCK_LIB_RELEASE, `local function before(stands)
local state = Step.args[2]
local head = Stored.read()
local hasEnded = head.by == Stored.me and head.state ~= "running"
local endsStream = hasEnded and head.state == "streaming" and (state == "done" or state == "unkept")
if stands and not hasEnded or endsStream then
Stored.write(state, head.attempt, Step.args[3], Stored.terms.keep)
end
Reply.publish(Stored.terms.channel, {})
return stands or hasEnded
end
return Release.run({ before = before })
`],
};
