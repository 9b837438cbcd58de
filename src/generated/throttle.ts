// Written by `deno task lua`. Read and edit the feature's lua/ folder, not this file.
// deno-fmt-ignore-file

import type { Script } from "../redis/script.ts";

import * as redis from "./redis.ts";

export const THROTTLE_LIB_RECORD: string = `local Record = (function()
local Record = {}
local function tidy(record)
local ends = record.pausedUntil
for name, window in pairs(record.windows) do
local last = 0
for _, timeline in ipairs({ window.started, unpack(window.lines) }) do
Timeline.dropUpTo(timeline, Clock.now - window.per)
last = math.max(last, Timeline.endOf(timeline))
end
record.windows[name] = last > 0 and window or nil
ends = math.max(ends, last + window.per)
end
return ends - Clock.now
end
function Record.read(key)
local text = redis.call("GET", key)
local record = text and cjson.decode(text) or { pausedUntil = 0, windows = {} }
tidy(record)
return record
end
function Record.save(key, record)
local life = math.max(tidy(record), 1)
redis.call("SET", key, cjson.encode(record), "PX", integer(life))
end
function Record.timelineOf(record, name, place)
local window = record.windows[name] or { started = {}, lines = {} }
return not place.line and window.started or window.lines[place.line] or {}
end
return Record
end)()
`;

export const THROTTLE_LIB_TIMELINE: string = `local Timeline = (function()
local Timeline = {}
Timeline.FEW = 16
Timeline.SLOTS = 50
local OLD = 10
function Timeline.endOf(timeline)
return #timeline > 0 and timeline[#timeline][2] or 0
end
function Timeline.lastCost(timeline)
return timeline[#timeline][4] / timeline[#timeline][3]
end
function Timeline.calls(timeline)
local calls = 0
for _, bucket in ipairs(timeline) do
calls = calls + bucket[3]
end
return calls
end
local function mergeOld(timeline, before, per)
local origin, best, least = timeline[1][1] - per, nil, math.huge
for position = 2, #timeline do
local stretch = (timeline[position][2] - origin) / (timeline[position - 1][1] - origin)
if timeline[position][2] < before and stretch < least then
best, least = position - 1, stretch
end
end
local first = table.remove(timeline, best)
local second = timeline[best]
timeline[best] = { first[1], second[2], first[3] + second[3], first[4] + second[4] }
end
function Timeline.add(timeline, time, cost, per)
local last = timeline[#timeline]
if last and (time <= last[2] or #timeline >= Timeline.FEW and time - last[1] <= per / Timeline.SLOTS) then
last[2], last[3], last[4] = time, last[3] + 1, last[4] + cost
else
table.insert(timeline, { time, time, 1, cost })
end
if #timeline > Timeline.FEW and timeline[OLD + 1][2] < time - per then
mergeOld(timeline, time - per, per)
end
end
function Timeline.change(timeline, time, calls, cost)
for position, bucket in ipairs(timeline) do
if bucket[1] <= time and time <= bucket[2] then
bucket[3], bucket[4] = bucket[3] + calls, math.max(bucket[4] + cost, 0)
return bucket[3] == 0 and table.remove(timeline, position)
end
end
end
function Timeline.dropUpTo(timeline, time)
while timeline[1] and timeline[1][2] <= time do
table.remove(timeline, 1)
end
end
function Timeline.total(timeline, sum, limit)
local overAt
for position = #timeline, 1, -1 do
local bucket = timeline[position]
overAt = sum <= limit and sum + bucket[4] > limit and bucket[2] or overAt
sum = sum + bucket[4]
end
return sum, overAt
end
return Timeline
end)()
`;

export const THROTTLE_AMEND: Script = {
  hash: "5baa85d36d43178d2f70cec8b5b7abc5a72aa3a4",
  flaggedHash: "31944fb0d9b31d2bb21ca4f563f702dec8a171fc",
  parts: [redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_RECENT, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_REPLY, redis.REDIS_LIB_ONLY_ONCE, THROTTLE_LIB_TIMELINE, redis.REDIS_LIB_INTEGER, THROTTLE_LIB_RECORD, `local amendment = cjson.decode(ARGV[2])
local isFirstRun = false
local function decide()
isFirstRun = true
local pause = amendment.pause or { "until", 0 }
return { pausedUntil = pause[2] + (pause[1] == "for" and Clock.now or 0) }
end
local function act(answer)
local record = Record.read(KEYS[1])
record.pausedUntil = math.max(record.pausedUntil, answer.pausedUntil)
for name, cost in pairs(amendment.costs or {}) do
if isFirstRun or cost > 0 then
Timeline.change(Record.timelineOf(record, name, amendment.place), amendment.place.time, amendment.calls, cost)
end
end
Record.save(KEYS[1], record)
end
return onlyOnce(KEYS[2], tonumber(ARGV[1]), decide, act)
`],
};

export const THROTTLE_ASK: Script = {
  hash: "bbf0594ba0f3d5b34c68501982fbdac4053695e3",
  flaggedHash: "a1902415d49beaf08742d0f3dd55c3a4570f6609",
  parts: [redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_RECENT, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_REPLY, THROTTLE_LIB_TIMELINE, redis.REDIS_LIB_INTEGER, THROTTLE_LIB_RECORD, `local TOP_LINE = 8
local MARGIN = 20
local GAP = 25
local ROUNDING = 1e-9
local call = cjson.decode(ARGV[2])
local place = call.place or { line = 0, time = 0 }
local startsBy = Clock.now + (call.place and call.early or 0)
if not isRecent(tonumber(ARGV[1])) then
return Reply.encode({ status = "late" })
elseif place.time > startsBy then
return Reply.encode({ status = "wait", place = place })
end
local record = Record.read(KEYS[1])
local isPaused = record.pausedUntil > Clock.now
for _, window in ipairs(call.windows) do
Timeline.change(Record.timelineOf(record, window.name, place), place.time, -1, -window.cost)
record.windows[window.name] = record.windows[window.name] or { per = window.per, started = {}, lines = {} }
end
local function roomIn(window, firstLine)
local stored = record.windows[window.name]
local slot = window.per / Timeline.SLOTS
local sum, room, lastTurn, margin = window.cost, 0, 0, math.min(slot, MARGIN)
local cost = window.cost
local function count(timeline)
local overAt
sum, overAt = Timeline.total(timeline, sum, window.limit + ROUNDING)
room = overAt and overAt + window.per or room
end
for line = firstLine, #stored.lines do
local timeline = stored.lines[line]
count(timeline)
if Timeline.endOf(timeline) > lastTurn then
lastTurn, cost = Timeline.endOf(timeline), math.max(window.cost, Timeline.lastCost(timeline))
end
margin = #timeline >= Timeline.FEW and slot or margin
end
local windowsAhead = isPaused and math.max(math.ceil(sum / window.limit) - 1, 0) or 0
count(stored.started)
local _, fullAt = Timeline.total(stored.started, window.cost, window.limit + ROUNDING)
room = math.max(room, fullAt and fullAt + window.per or 0)
local gap = window.per * cost / window.limit / 8
return math.max(room, record.pausedUntil + windowsAhead * window.per), lastTurn, margin, gap
end
local function plan(firstLine)
local due, turn, gap = math.max(Clock.now, place.time), 0, GAP
local lastTurn = record.latest and record.latest.line >= firstLine and record.latest.time or 0
for _, window in ipairs(call.windows) do
local room, last, margin, longestGap = roomIn(window, firstLine)
due, lastTurn = math.max(due, room), math.max(lastTurn, last)
turn = math.max(turn, room + margin / firstLine)
gap = math.min(gap, longestGap)
end
due = math.max(due, lastTurn + (call.place and math.floor(gap) or 0))
return due, math.floor(math.max(due, turn, lastTurn + gap))
end
local function start(at)
local time = at
for _, window in ipairs(call.windows) do
time = math.max(time, Timeline.endOf(record.windows[window.name].started))
end
for _, window in ipairs(call.windows) do
Timeline.add(record.windows[window.name].started, time, window.cost, window.per)
end
record.latest = at > Clock.now and { line = place.line, time = at } or nil
return { status = "start", place = { time = time }, startsIn = at - Clock.now }
end
local function queue(line, turn)
local ahead = 0
for _, timeline in ipairs({ unpack(record.windows[call.windows[1].name].lines, line) }) do
ahead = ahead + Timeline.calls(timeline)
end
for _, window in ipairs(call.windows) do
local lines = record.windows[window.name].lines
for missing = #lines + 1, line do
lines[missing] = {}
end
Timeline.add(lines[line], turn, window.cost, window.per)
end
return { status = "wait", place = { line = line, time = turn }, ahead = ahead, isPaused = isPaused }
end
local function decide()
local due, turn = plan(place.line + 1)
if due <= startsBy then
return call.onlyQueues and queue(1, due) or start(due)
elseif place.line == TOP_LINE then
due, turn = plan(TOP_LINE)
end
if due > Clock.now + call.wait then
return { status = "busy", retryAfter = due - Clock.now }
end
return queue(math.min(place.line + 1, TOP_LINE), turn)
end
local answer = decide()
if call.place or answer.status ~= "busy" then
Record.save(KEYS[1], record)
end
return Reply.encode(answer)
`],
};

export const THROTTLE_READ: Script = {
  hash: "c95e70b8795243f6298020b843b692221dbc9d4f",
  flaggedHash: "9518321ca40092c90394255eba1857f1c3775038",
  parts: [redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_REPLY, THROTTLE_LIB_TIMELINE, redis.REDIS_LIB_INTEGER, THROTTLE_LIB_RECORD, `local record = Record.read(KEYS[1])
local used = {}
for name, window in pairs(record.windows) do
used[name] = Timeline.total(window.started, 0, 0)
end
return Reply.encode({ paused = math.max(record.pausedUntil - Clock.now, 0), used = used })
`],
};
