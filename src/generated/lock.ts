// Written by `deno task lua`. Read and edit the feature's lua/ folder, not this file.
// deno-fmt-ignore-file

import type { Script } from "../redis/script.ts";

import * as redis from "./redis.ts";

export const LOCK_CROWD_CROWD: string = `local Crowd = (function()
local Crowd = {}
local SPARE_LIFE = 30000
local function newCrowd(header)
return {
firstExpiry = header.firstExpiry,
lastExpiry = header.lastExpiry,
firstDeath = header.firstDeath,
head = header.head,
headAlive = header.headAlive,
keptUntil = header.keptUntil or 0,
stored = {},
loaded = 0,
families = {},
frontCount = 0,
vacancies = {},
vacancyCount = 0,
}
end
function Crowd.open(record, header)
local rebuilds = header.pending and header.pending[1][1] == "DEL"
if not rebuilds and redis.call("EXISTS", record.entriesKey, record.indexKey) < 2 then
return false
end
if header.pending then
Journal.replay(record, header.pending)
record.changed = true
end
record.state = header.state
record.tally = header.tally
record.crowd = newCrowd(header)
Reader.load(record, { Request.token, header.head })
return true
end
local function nameFamilies(record)
for slot, holders in pairs(record.bySlot) do
local family = "slot " .. slot
for _, holder in ipairs(holders) do
family = Index.familyOf(holder) or family
end
for _, holder in ipairs(holders) do
if #holders > 1 and Index.familyOf(holder) ~= family then
holder.family = family
end
end
end
end
local function spill(record)
nameFamilies(record)
record.crowd = newCrowd({})
record.crowd.vacancies = Slots.vacancies(record)
record.touched = {}
for _, entry in pairs(record.byId) do
Entries.touch(record, entry)
end
end
function Crowd.save(record, life)
local isNew = not record.crowd
local header = { state = record.state, tally = record.tally, firstDeath = Queue.firstDeath(record) }
header.firstExpiry, header.lastExpiry = Holders.expiries(record)
header.head = record.head and record.head.token
header.headAlive = record.head and record.head.alive
header.unsettled = record.unsettled
if isNew then
spill(record)
end
local longerLife = record.crowd.keptUntil < Clock.now + life and life + SPARE_LIFE or nil
header.keptUntil = longerLife and Clock.now + longerLife or record.crowd.keptUntil
local commands = Journal.commands(record, longerLife)
if isNew then
table.insert(commands, 1, { "DEL", "entriesKey" })
table.insert(commands, 2, { "DEL", "indexKey" })
end
Journal.commit(record, header, commands, life)
end
return Crowd
end)()
`;

export const LOCK_CROWD_INDEX: string = `local Index = (function()
local WIDTH = 1e13
local Index = {
QUEUE = 0,
ALIVE = WIDTH,
PASSERS = 2 * WIDTH,
EXPIRY = 3 * WIDTH,
FAMILY = 4 * WIDTH,
VACANT = 5 * WIDTH,
}
function Index.queueMember(ticket, token)
return "queue:" .. ticket .. ":" .. token
end
function Index.aliveMember(token)
return "alive:" .. token
end
function Index.vacancyMember(vacancy)
return "vacant:" .. integer(vacancy.first) .. ":" .. integer(vacancy.last)
end
function Index.idOf(member)
return string.match(member, "[^:]+$")
end
function Index.familyOf(holder)
return holder.family or holder.owner
end
function Index.familyScore(family)
local hash = 0
for position = 1, #family do
hash = (hash * 257 + string.byte(family, position)) % 999999999989
end
return Index.FAMILY + hash
end
function Index.membersOf(entry)
local id = Entries.idOf(entry)
local members = {}
if entry.ticket then
local arrival = math.floor(entry.ticket / 1000)
members[Index.queueMember(entry.ticket, id)] = Index.QUEUE + arrival
members[Index.aliveMember(id)] = Index.ALIVE + entry.alive
if Entries.askOf(entry).passes then
members["passer:" .. entry.ticket .. ":" .. id] = Index.PASSERS + arrival
end
else
members["expiry:" .. id] = Index.EXPIRY + entry.expires
if Index.familyOf(entry) then
members["family:" .. id] = Index.familyScore(Index.familyOf(entry))
end
end
return members
end
function Index.page(key, band, offset, count)
local last = integer(band + WIDTH - 1)
local flat = redis.call("ZRANGEBYSCORE", key, integer(band), last, "WITHSCORES", "LIMIT", offset, count)
local members = {}
local scores = {}
for position = 1, #flat / 2 do
members[position] = flat[2 * position - 1]
scores[position] = flat[2 * position] - band
end
return members, scores
end
return Index
end)()
`;

export const LOCK_CROWD_JOURNAL: string = `local Journal = (function()
local Journal = {}
local MOST_ARGUMENTS = 2000
local function append(list, first, second)
list[#list + 1] = first
list[#list + 1] = second
end
local function writeEntry(changes, id, entry)
local terms = entry.ticket and Entries.askOf(entry) or entry
if terms.meta then
append(changes.fields, "meta:" .. id, terms.meta)
terms.meta = nil
end
append(changes.fields, id, (entry.ticket and entry.ticket .. " " or "") .. cjson.encode(terms))
end
local function compareMembers(changes, before, after)
for member, score in pairs(after) do
if before[member] ~= score then
append(changes.scores, integer(score), member)
end
end
for member in pairs(before) do
if not after[member] then
table.insert(changes.oldMembers, member)
end
end
end
local function compareVacancies(changes, vacancies)
local before = {}
local after = {}
for _, vacancy in ipairs(vacancies) do
if vacancy.member then
before[vacancy.member] = Index.VACANT + string.match(vacancy.member, "%d+")
end
if vacancy.first <= vacancy.last then
after[Index.vacancyMember(vacancy)] = Index.VACANT + vacancy.first
end
end
compareMembers(changes, before, after)
end
local function addCommands(commands, name, key, arguments)
for first = 1, #arguments, MOST_ARGUMENTS do
table.insert(commands, { name, key, unpack(arguments, first, math.min(first + MOST_ARGUMENTS - 1, #arguments)) })
end
end
function Journal.commands(record, life)
local changes = { fields = {}, oldFields = {}, scores = {}, oldMembers = {} }
for id in pairs(record.touched) do
local entry = record.byId[id]
compareMembers(changes, record.crowd.stored[id] or {}, entry and Index.membersOf(entry) or {})
if entry then
writeEntry(changes, id, entry)
else
append(changes.oldFields, id, "meta:" .. id)
end
end
compareVacancies(changes, record.crowd.vacancies)
local commands = {}
addCommands(commands, "HSET", "entriesKey", changes.fields)
addCommands(commands, "PEXPIRE", "entriesKey", { life and integer(life) })
addCommands(commands, "ZADD", "indexKey", changes.scores)
addCommands(commands, "PEXPIRE", "indexKey", { life and integer(life) })
addCommands(commands, "HDEL", "entriesKey", changes.oldFields)
addCommands(commands, "ZREM", "indexKey", changes.oldMembers)
return commands
end
function Journal.replay(record, commands)
for _, command in ipairs(commands) do
redis.call(command[1], record[command[2]], unpack(command, 3))
end
end
function Journal.commit(record, header, commands, life)
if #commands > 0 then
header.pending = commands
redis.call("SET", record.key, Formats.CROWD .. cjson.encode(header), "PX", integer(life))
Journal.replay(record, commands)
header.pending = nil
end
redis.call("SET", record.key, Formats.CROWD .. cjson.encode(header), "PX", integer(life))
end
return Journal
end)()
`;

export const LOCK_CROWD_READER: string = `local Reader = (function()
local Reader = {}
local function decode(id, text)
local ticket, askText = string.match(text, "^(%d+) (.*)$")
return ticket and { token = id, ticket = ticket, askText = askText } or cjson.decode(text)
end
local function readAliveTimes(record, waiters)
local members = {}
for position, waiter in ipairs(waiters) do
members[position] = Index.aliveMember(waiter.token)
end
for position, score in ipairs(redis.call("ZMSCORE", record.indexKey, unpack(members))) do
waiters[position].alive = score - Index.ALIVE
end
end
local function adopt(record, ids, texts)
local entries = {}
local waiters = {}
for position, id in ipairs(ids) do
record.crowd.stored[id] = {}
if texts[position] then
local entry = decode(id, texts[position])
table.insert(entries, entry)
if id == record.crowd.head then
entry.alive = record.crowd.headAlive
record.crowd.frontTicket = entry.ticket
elseif entry.ticket then
table.insert(waiters, entry)
end
end
end
if #waiters > 0 then
readAliveTimes(record, waiters)
end
for _, entry in ipairs(entries) do
record.crowd.stored[Entries.idOf(entry)] = Index.membersOf(entry)
Entries.put(record, entry)
end
record.crowd.loaded = record.crowd.loaded + #entries
end
function Reader.load(record, names)
if not record.crowd then
return
end
local ids = {}
for _, name in ipairs(names) do
local id = Index.idOf(name)
if not record.crowd.stored[id] then
record.crowd.stored[id] = {}
table.insert(ids, id)
end
end
if #ids > 0 then
adopt(record, ids, redis.call("HMGET", record.entriesKey, unpack(ids)))
end
end
function Reader.loadFamily(record, family)
if record.crowd and family and not record.crowd.families[family] then
local score = integer(Index.familyScore(family))
record.crowd.families[family] = true
Reader.load(record, redis.call("ZRANGEBYSCORE", record.indexKey, score, score))
end
end
function Reader.loadOverdue(record, band, cutOff)
local members, times = Index.page(record.indexKey, band, 0, record.batch + 1)
local overdue = {}
while #overdue < math.min(record.batch, #members) and times[#overdue + 1] <= cutOff do
table.insert(overdue, members[#overdue + 1])
end
Reader.load(record, overdue)
return times[#overdue + 1]
end
function Reader.loadHead(record)
local crowd = record.crowd
while crowd and #record.waiters < record.tally.waiters do
local first = record.waiters[1]
if first and crowd.frontTicket and first.ticket <= crowd.frontTicket then
return
end
local members = Index.page(record.indexKey, Index.QUEUE, crowd.frontCount, crowd.frontCount + 2)
Reader.load(record, members)
crowd.frontCount = crowd.frontCount + #members
crowd.frontTicket = string.match(members[#members], ":(%d+):")
end
end
function Reader.loadPassers(record)
if record.crowd then
Reader.load(record, (Index.page(record.indexKey, Index.PASSERS, 0, record.batch)))
end
end
function Reader.loadPage(record, cursor)
if not record.crowd then
return nil
end
local page = redis.call("HSCAN", record.entriesKey, cursor, "COUNT", 2 * record.batch)
local ids = {}
for position = 1, #page[2], 2 do
local field = page[2][position]
ids[#ids + 1] = Index.idOf(field) == field and field or nil
end
Reader.load(record, ids)
return page[1] ~= "0" and page[1] or nil
end
function Reader.metaOf(record, holder)
return holder.meta or record.crowd and redis.call("HGET", record.entriesKey, "meta:" .. holder.token) or nil
end
function Reader.loadAll(record)
local flat = redis.call("HGETALL", record.entriesKey)
local ids = {}
local texts = {}
local metas = {}
for position = 1, #flat, 2 do
local id = Index.idOf(flat[position])
if id ~= flat[position] then
metas[id] = flat[position + 1]
elseif not record.crowd.stored[id] then
table.insert(ids, id)
table.insert(texts, flat[position + 1])
end
end
adopt(record, ids, texts)
for id, meta in pairs(metas) do
local entry = record.byId[id]
if entry and entry.ticket then
Entries.askOf(entry).meta = meta
entry.askText = cjson.encode(entry.ask)
elseif entry then
entry.meta = meta
end
end
end
return Reader
end)()
`;

export const LOCK_FAST_HEARTBEAT: string = `local heartbeat = (function()
local function smallHeader(text, ask)
local state, queueStart = Formats.splitSmall(text)
if not state then
return nil
end
local head, alive = string.match(text, "^\\n(%S+) (%d+)", queueStart)
local header = { state = state, head = head, headAlive = tonumber(alive), firstDeath = tonumber(alive) }
header.tally = { limits = {} }
header.queueStart = queueStart
header.unsettled = state.unsettled
for _, holder in ipairs(state.holders) do
header.firstExpiry = math.min(header.firstExpiry or math.huge, holder.expires)
header.tally.limits[tostring(holder.limit)] = true
header.hasOwner = header.hasOwner or ask.owner and holder.owner == ask.owner
end
return header
end
local function isQuiet(header, ask)
local notes = ask.grace and header.state.interruptions
local isInterrupted = notes and Request.ticket <= notes[#notes].upTo
local mayPass = header.hasOwner or ask.within or ask.passes and not header.tally.limits["1"]
local mayEnter = mayPass or header.head == Request.token
local isBusy = header.pending or header.unsettled or header.state.evicting or isInterrupted or mayEnter
return not isBusy and math.min(header.firstExpiry or math.huge, header.firstDeath or 0) > Clock.now
end
local function refreshInCrowd(position, _, ask)
local indexKey = KEYS[2 * Request.locks + position]
local family = ask.owner and integer(Index.familyScore(ask.owner))
if family and redis.call("ZCOUNT", indexKey, family, family) > 0 then
return nil
end
local score = integer(Index.ALIVE + Clock.now + Limits.ALIVE)
if redis.call("ZADD", indexKey, "XX", "GT", "CH", score, Index.aliveMember(Request.token)) == 0 then
return nil
end
local member = ask.polls and position == 1 and Index.queueMember(Request.ticket, Request.token)
return member and redis.call("ZRANK", indexKey, member) or Limits.SMALL
end
local function refreshInSmall(position, header)
local text, queueStart = Request.texts[position], header.queueStart
local lineStart, offset = string.find(text, "\\n" .. Request.token .. " ", queueStart, true)
local alive = offset and tonumber(string.match(text, "^%d+", offset + 1))
if not alive or alive <= Clock.now then
return nil
end
if alive < Clock.now + Limits.ALIVE - Limits.RECENT then
redis.call("SETRANGE", KEYS[position], offset, integer(Clock.now + Limits.ALIVE))
end
local ahead = 0
while position == 1 and queueStart < lineStart do
ahead = ahead + 1
queueStart = string.find(text, "\\n", queueStart + 1, true)
end
return ahead
end
local function heartbeat()
if not Limits.FAST_PATHS or Request.kind ~= "heartbeat" then
return nil
end
local ask = cjson.decode(ARGV[2])
local answer = { status = "queued", ticket = Request.ticket, due = Limits.ALIVE, lastFence = "0" }
local headers = {}
for position, text in ipairs(Request.texts) do
local header = text and (Formats.crowdHeader(text) or smallHeader(text, ask))
if not header or not isQuiet(header, ask) then
return nil
end
headers[position] = header
local due = math.min(header.headAlive + Limits.GRACE, ask.passes and header.firstExpiry or math.huge)
answer.due = math.min(answer.due, due - Clock.now)
answer.lastFence = header.state.fence > answer.lastFence and header.state.fence or answer.lastFence
end
for position, header in ipairs(headers) do
local refresh = header.queueStart and refreshInSmall or refreshInCrowd
local ahead = refresh(position, header, ask)
if not ahead then
return nil
end
answer.ahead = answer.ahead or ahead
end
return Reply.encode(answer)
end
return heartbeat
end)()
`;

export const LOCK_FAST_LONE_RELEASE: string = `local releaseAlone = (function()
local LONGEST_TTL = 600000
local function releaseAlone()
if not Limits.FAST_PATHS or Request.locks > 1 or Request.cooldown or not Request.texts[1] then
return nil
end
local state, queueStart = Formats.splitSmall(Request.texts[1])
local holder = state and queueStart > #Request.texts[1] and #state.holders == 1 and state.holders[1]
if not holder or holder.token ~= Request.token or holder.ttl > LONGEST_TTL or holder.cut then
return nil
end
state.holders = {}
Tombstones.add(state, Request.token, holder.since)
redis.call("SET", KEYS[1], Formats.joinSmall(state, ""), "XX", "KEEPTTL")
return '{"edgeLock":1,"held":true}'
end
return releaseAlone
end)()
`;

export const LOCK_FAST_UNUSED_KEY: string = `local takeUnusedKey = (function()
local function idleState(text, fence)
if not text then
return { born = fence, waiting = 0, gone = {} }
end
if string.find(text, '"token":', 1, true) then
return nil
end
local state, queueStart = Formats.splitSmall(text)
local isIdle = state and queueStart > #text and #state.holders == 0 and tonumber(state.fence) < Clock.microseconds
return isIdle and Request.sent > (state.forgotUpTo or 0) and not Tombstones.has(state, Request.token) and state
end
local function takeUnusedKey()
local isFirstRequest = (Request.kind == "try" or Request.kind == "join") and not Request.ticket
if not Limits.FAST_PATHS or not isFirstRequest or Request.locks > 1 then
return nil
end
local holder = cjson.decode(ARGV[2])
local isPlain = holder.ttl <= Limits.HARMLESS_TTL and (holder.maxHold or math.huge) > holder.ttl and not holder.turns
if not isPlain or Request.seen > Clock.now or not isRecent(Request.sent) then
return nil
end
local fence = integer(Clock.microseconds)
local state = idleState(Request.texts[1], fence)
if not state or holder.supersedes and Request.texts[1] then
return nil
end
holder.passes = nil
holder.polls = nil
holder.within = nil
holder.token = Request.token
holder.fence = fence
holder.supersedes = nil
holder.arrival = holder.grace and fence
holder.since = Clock.now
holder.seq = 0
holder.slot = 0
holder.expires = Clock.now + holder.ttl
holder.cap = holder.maxHold and Clock.now + holder.maxHold
Waste.noteGrant(state, true)
state.fence = fence
state.holders = { holder }
redis.call("SET", KEYS[1], Formats.joinSmall(state, ""), "PX", integer(holder.ttl + Limits.LINGER))
local grant = '{"edgeLock":1,"status":"granted","fence":"%s","slot":0,"indexes":[1],"expires":%.0f,"now":%.0f}'
return string.format(grant, fence, holder.expires, Clock.now)
end
return takeUnusedKey
end)()
`;

export const LOCK_LIB_ACQUIRE: string = `local Acquire = (function()
local Acquire = {}
local KINDS = {
try = { ends = true },
join = { queues = true },
heartbeat = { queues = true },
offer = {},
adopt = {},
}
local kind = KINDS[Request.kind]
local ask = cjson.decode(ARGV[2])
local count = ask.count or 1
local also = ask.also or 0
local function isNeeded(record)
return count == Request.locks or record.position > Request.locks - also
end
local function isFresh(records)
for _, record in ipairs(records) do
if Request.sent <= Tombstones.horizon(record.state) then
return false
end
end
return math.abs(Clock.now - Request.sent) < Limits.FRESH
end
local function isInDoubt(call)
local resent = Request.resent or 0
for _, record in ipairs(resent == 0 and call.records or {}) do
local mayHaveBeenRefused = ask.hasStep
and Request.kind == "offer"
and math.max(Request.sent, Request.seen) < Tombstones.latest(record.state)
if mayHaveBeenRefused or Request.sent <= (record.state.forgotUpTo or 0) then
return true
end
end
return resent < 2 and not isRecent(Request.sent)
end
local function refuse(call, answer)
Place.leave(call.records)
for _, record in ipairs((kind.ends or kind.queues) and call.records or {}) do
Record.bury(record, Request.token)
end
return answer
end
local function refuseAsBusy(call, blocked, limit)
local answer = refuse(call, { status = "busy", retryAfter = 0, holders = 0, waiters = 0, limit = limit })
for _, record in ipairs(blocked) do
answer.retryAfter = math.max(answer.retryAfter, (Holders.expiries(record) or Clock.now) - Clock.now)
answer.holders = math.max(answer.holders, record.tally.holders)
answer.waiters = math.max(answer.waiters, record.tally.waiters)
end
answer.holder = Holders.describeOldest(blocked)
return answer
end
local function noteExtended(call, holders)
for _, holder in ipairs(holders) do
local id = Tombstones.idOf(holder.token)
call.extended = call.extended or {}
local note = call.extended[id] or { keys = 0, expires = math.huge, seq = math.huge }
note.keys = note.keys + 1
note.expires = math.min(note.expires, Term.announced(holder))
note.seq = math.min(note.seq, holder.seq)
call.extended[id] = note
end
end
local function granted(call, parts)
for _, part in ipairs(Request.kind == "adopt" and parts or {}) do
part.holder.fence = Request.fence > part.holder.fence and Request.fence or part.holder.fence
Holders.update(part.record, part.holder)
Fence.raise(part.record, tonumber(Request.fence))
end
local answer = Admission.describe(parts)
answer.extended = call.extended
return answer
end
local function askStep(call, hook)
local verdict = call.step[hook] and call.step[hook](call.records)
return verdict and refuse(call, { status = "decided", verdict = verdict })
end
local function refuseIfInterrupted(call)
local interruption = ask.grace and Interruptions.ofCaller(call.records, Request.token, call.ticket)
return interruption and { status = "interrupted", reason = interruption.reason }
end
local function refuseIfEnded(call)
for _, record in ipairs(call.records) do
if Tombstones.has(record.state, Request.token) then
return ask.hasStep and { status = "spoilt" } or refuseAsBusy(call, call.records)
end
end
end
local function findGrant(call)
local parts = {}
for _, record in ipairs(call.records) do
local holder = Holders.find(record, Request.token)
if holder then
table.insert(parts, { record = record, holder = holder, position = record.position })
end
end
if #parts < count then
return #parts > 0 and { status = "spoilt" } or nil
end
if call.step.isRunning and not call.step.isRunning() then
return { status = "spoilt" }
end
Place.leave(call.records)
for _, part in ipairs(parts) do
local holder = part.holder
if holder.promised then
holder.cap = holder.maxHold and math.max(holder.cap, Clock.now + holder.maxHold)
end
if holder.promised or holder.seq == 0 and call.isFresh then
noteExtended(call, Term.grant(part.record, holder, call.isFresh or Request.seen >= holder.since))
end
end
return granted(call, parts)
end
local function refuseIfLate(call)
if (kind.queues or call.ticket) and not Place.ticket(call.records) and isInDoubt(call) then
return { status = "late" }
end
end
local function consultStep(call)
return askStep(call, "check")
end
local function considerOwner(call)
for _, record in ipairs(call.records) do
if isNeeded(record) and not call.ticket and Admission.wouldWaitForItself(record, ask) then
return refuse(call, { status = "deadlock" })
end
if isNeeded(record) and Admission.joinable(record, ask) then
ask.passes = "all"
end
end
end
local function keepPlace(call)
if call.ticket then
call.lapsed = Place.keep(call.records, ask, call.ticket)
end
end
local function mayRace(record, head)
return Waste.isOpen(record.state) and not Request.ticket and Admission.allows(record, Entries.askOf(head))
end
local function isFreeForCaller(record)
local head = Queue.head(record)
local hasTurn = not head or head.token == Request.token or HandOver.mayPass(ask.passes, head) or mayRace(record, head)
return (hasTurn or Admission.joinable(record, ask) ~= nil) and Admission.allows(record, ask)
end
local function supersede(call, arrival)
if ask.supersedes and not Request.ticket then
Holders.some(call.records[1])
Interruptions.upTo(call.records[1], integer(arrival - 1), "superseded")
return true
end
end
local function takeFreeKeys(call)
if ask.passes ~= "all" then
HandOver.admitWaiters(call.records)
end
local free = {}
for _, record in ipairs(call.records) do
if not isFreeForCaller(record) then
table.insert(call.blocked, record)
elseif isNeeded(record) or #free < count - also then
table.insert(free, record)
end
end
if #free < count then
return nil
end
if not call.ticket and isInDoubt(call) then
return { status = "late" }
end
local objection = askStep(call, "approve")
if objection then
return objection
end
Place.leave(call.records)
call.hasEntered = true
local parts = Admission.enter(free, ask, Request.token, call.ticket)
for _, part in ipairs(parts) do
noteExtended(call, Term.grant(part.record, part.holder, call.isFresh))
end
supersede(call, parts[1].holder.arrival)
return granted(call, parts)
end
local function retryIfUnpruned(call)
for _, record in ipairs(call.blocked) do
if Record.hasBacklog(record) then
return { status = "again" }
end
end
end
local function waitersThatStay(record)
local staying = record.tally.waiters
for _, waiter in ipairs(ask.supersedes and record.waiters or {}) do
staying = staying - (Entries.askOf(waiter).grace and 1 or 0)
end
return staying
end
local function refuseIfFull(call)
if call.ticket then
return nil
end
for _, record in ipairs(call.records) do
local limit = Admission.exceededLimit(record, ask)
if kind.queues and waitersThatStay(record) >= math.min(Request.maxWaiters or math.huge, Limits.WAITERS) then
limit = "waiters"
end
if limit then
return refuseAsBusy(call, call.blocked, limit)
end
end
end
local function queueOrRefuse(call)
if not kind.queues then
return refuseAsBusy(call, call.blocked)
end
if not call.ticket then
call.ticket = Fence.next(call.records)
Place.keep(call.records, ask, call.ticket)
end
local hasSuperseded = supersede(call, call.ticket)
if Request.echo then
Wakeups.add(Queue.find(call.records[1], Request.token), { status = "echo" })
end
local answer = Place.describe(call.records, call.blocked, ask)
if hasSuperseded and isFreeForCaller(call.records[1]) then
answer.due = 0
end
answer.ticket = call.ticket
answer.lapsed = call.lapsed
return answer
end
local PHASES = {
refuseIfInterrupted,
refuseIfEnded,
findGrant,
refuseIfLate,
consultStep,
considerOwner,
keepPlace,
takeFreeKeys,
retryIfUnpruned,
refuseIfFull,
queueOrRefuse,
}
function Acquire.run(step)
ask.hasStep = next(step) and true
if ask.hasStep and not isRecent(Request.sent) then
return Reply.encode({ status = "late" })
end
local records = Record.openAll()
local call = { step = step, records = records, blocked = {}, isFresh = isFresh(records) }
call.ticket = Request.ticket or kind.queues and Place.ticket(records) or nil
local answer
for _, phase in ipairs(PHASES) do
answer = answer or phase(call)
end
HandOver.commit(records)
if call.hasEntered and step.begin then
step.begin()
end
answer.outcome = step.outcome and step.outcome(answer)
return Reply.encode(answer)
end
return Acquire
end)()
`;

export const LOCK_LIB_ADMISSION: string = `local Admission = (function()
local Admission = {}
local KEPT_FROM_ASK = {
"ttl",
"limit",
"permits",
"shared",
"owner",
"reentry",
"fixed",
"maxHold",
"meta",
"label",
"group",
"hasStep",
"grace",
}
local function covers(holder, ask)
local isAlone = not holder.shared and holder.limit == 1
return isAlone or holder.shared == ask.shared and holder.permits >= ask.permits and holder.limit <= ask.limit
end
local function ownLeases(record, ask, joinsOnly)
local counts = ask.owner and ask.reentry ~= "wait" and not (joinsOnly and ask.reentry == "fail")
local leases = counts and Holders.ofOwner(record, ask.owner) or {}
for _, token in ipairs(ask.within or {}) do
leases[#leases + 1] = Holders.find(record, token)
end
return leases
end
local function sharedFence(holder)
return holder.laterFence or integer(holder.fence + (holder.spareFences or 0))
end
function Admission.joinable(record, ask)
local best
for _, holder in ipairs(ownLeases(record, ask, true)) do
if covers(holder, ask) and (not best or sharedFence(holder) > sharedFence(best)) then
best = holder
end
end
return best
end
function Admission.wouldWaitForItself(record, ask)
return #ownLeases(record, ask) > 0 and not Admission.joinable(record, ask)
end
function Admission.exceededLimit(record, ask)
if record.tally.holders >= Limits.HOLDERS then
return "holders"
end
if ask.owner and select(2, Holders.ofOwner(record, ask.owner)) >= Limits.LEASES_OF_OWNER then
return "leases"
end
end
function Admission.allows(record, ask)
local tally = record.tally
local sameMode = tally.readers == (ask.shared and tally.holders or 0)
local fits = sameMode and tally.permits + ask.permits <= math.min(Holders.limit(record), ask.limit)
local mayEnter = fits or Admission.joinable(record, ask) ~= nil
return mayEnter and not record.state.evicting and not Admission.exceededLimit(record, ask)
end
local function fenceFor(records, joined)
local fence = joined[1] and sharedFence(joined[1])
for position in ipairs(records) do
if not fence or not joined[position] or sharedFence(joined[position]) ~= fence then
return Fence.next(records)
end
end
return fence
end
local function newHolder(ask, token, fence)
local holder = { token = token, fence = fence, since = Clock.now, seq = 0 }
for _, name in ipairs(KEPT_FROM_ASK) do
holder[name] = ask[name]
end
holder.cap = ask.maxHold and Clock.now + ask.maxHold
holder.expires = 0
return holder
end
local function join(record, holder, mate)
holder.joined = true
Holders.addBeside(record, holder, mate)
for _, other in ipairs(record.bySlot[holder.slot]) do
if sharedFence(other) < holder.fence then
other.laterFence = holder.fence
Holders.update(record, other)
end
end
end
function Admission.enter(records, ask, token, ticket)
local arrival = ask.grace and (ticket or Fence.next(records))
local joined = {}
for position, record in ipairs(records) do
joined[position] = Admission.joinable(record, ask)
end
local fence = fenceFor(records, joined)
local parts = {}
for position, record in ipairs(records) do
local holder = newHolder(ask, token, fence)
holder.arrival = arrival
Waste.noteGrant(record.state, ticket ~= nil or record.tally.waiters == 0)
if ask.turns then
holder.spareFences = ask.turns - 1
Fence.raise(record, fence + holder.spareFences)
end
if joined[position] then
join(record, holder, joined[position])
else
holder.slot = Slots.take(record)
Holders.include(record, holder)
end
parts[position] = { record = record, holder = holder, position = record.position }
end
return parts
end
function Admission.describe(parts)
local grant = Term.describe(parts)
grant.status = "granted"
grant.fence = parts[1].holder.fence
grant.slot = parts[1].holder.slot
grant.spareFences = parts[1].holder.spareFences
grant.indexes = {}
for position, part in ipairs(parts) do
grant.indexes[position] = part.position
end
return grant
end
return Admission
end)()
`;

export const LOCK_LIB_ENTRIES: string = `local Entries = (function()
local Entries = {}
function Entries.idOf(entry)
return entry.token or entry.id
end
function Entries.askOf(waiter)
waiter.ask = waiter.ask or cjson.decode(waiter.askText)
return waiter.ask
end
local function removeFrom(list, entry)
for position, other in ipairs(list) do
if other == entry then
return table.remove(list, position)
end
end
end
function Entries.put(record, entry)
record.byId[Entries.idOf(entry)] = entry
if entry.ticket then
local position = #record.waiters + 1
while position > 1 and record.waiters[position - 1].ticket > entry.ticket do
position = position - 1
end
table.insert(record.waiters, position, entry)
else
table.insert(record.holders, entry)
record.bySlot[entry.slot] = record.bySlot[entry.slot] or {}
table.insert(record.bySlot[entry.slot], entry)
end
end
function Entries.touch(record, entry)
record.touched[Entries.idOf(entry)] = true
record.changed = true
end
function Entries.drop(record, entry)
record.byId[Entries.idOf(entry)] = nil
if entry.ticket then
removeFrom(record.waiters, entry)
else
removeFrom(record.holders, entry)
removeFrom(record.bySlot[entry.slot], entry)
end
Entries.touch(record, entry)
end
return Entries
end)()
`;

export const LOCK_LIB_FENCE: string = `local Fence = (function()
local Fence = {}
Fence.floor = Request.seen > Clock.now and (Request.seen + 1) * 1000 or Clock.microseconds
function Fence.raise(record, fence)
record.state.fence = integer(math.max(fence, tonumber(record.state.fence)))
record.changed = true
end
function Fence.next(records)
local fence = Fence.floor
for _, record in ipairs(records) do
fence = math.max(fence, record.state.fence + 1)
end
for _, record in ipairs(records) do
Fence.raise(record, fence)
end
return integer(fence)
end
return Fence
end)()
`;

export const LOCK_LIB_FORMATS: string = `local Formats = (function()
local Formats = {
SMALL = "edge-lock/1 ",
CROWD = "edge-lock/2 crowd\\n",
}
local OLDER = '{"older":"'
function Formats.splitSmall(text)
local _, headEnd = string.find(text, "^edge%-lock/1 %S+\\n")
if not headEnd then
return nil
end
local _, opening = string.find(text, "^" .. OLDER, headEnd + 1)
local closing = opening and string.find(text, '"', opening + 1, true)
local stateEnd = string.find(text, "\\n", headEnd + 1, true) or #text + 1
local state = cjson.decode("{" .. string.sub(text, (closing or headEnd) + 2, stateEnd - 1))
state.older = closing and string.sub(text, opening + 1, closing - 1) or state.older
return state, stateEnd
end
function Formats.joinSmall(state, lines)
local older = state.older
state.older = nil
local json = cjson.encode(state)
state.older = older
return older and Formats.SMALL .. "-\\n" .. OLDER .. older .. '",' .. string.sub(json, 2) .. lines
or Formats.SMALL .. "-\\n" .. json .. lines
end
function Formats.crowdHeader(text)
if string.sub(text, 1, #Formats.CROWD) == Formats.CROWD then
return cjson.decode(string.sub(text, #Formats.CROWD + 1))
end
end
return Formats
end)()
`;

export const LOCK_LIB_HAND_OVER: string = `local HandOver = (function()
local HandOver = {}
local admissionsLeft = Limits.BATCH
local function couldEnter(record, waiter)
return waiter.token ~= Request.token and waiter.alive > Clock.now and Admission.allows(record, Entries.askOf(waiter))
end
local function grant(waiter, taken, queuedOn)
local ask = Entries.askOf(waiter)
local places = {}
for _, record in ipairs(queuedOn) do
local entry = Queue.find(record, waiter.token)
places[record] = Entries.askOf(entry).place
Queue.remove(record, entry)
end
table.sort(taken, function(one, other)
return places[one] < places[other]
end)
local parts = Admission.enter({ unpack(taken, 1, ask.count or 1) }, ask, waiter.token, waiter.ticket)
local joined = false
for _, part in ipairs(parts) do
local ends = math.min(Term.fullEnd(part.record, part.holder), waiter.alive)
Term.write(part.record, part.holder, { ends = ends, provisional = true, keptUntil = ask.polls and waiter.alive })
part.position = places[part.record] or 1
joined = joined or part.holder.joined
end
if joined then
Wakeups.lookIn(waiter, 0)
else
Wakeups.add(waiter, Admission.describe(parts))
end
admissionsLeft = admissionsLeft - #queuedOn
end
local function groupRecords(records, waiter)
local ask = Entries.askOf(waiter)
if not ask.size or ask.size > #records then
return nil
end
local free = {}
for _, record in ipairs(records) do
local head = Queue.head(record)
if head and head.token == waiter.token and couldEnter(record, head) then
table.insert(free, record)
end
end
local queuedOn = {}
for _, record in ipairs(#free >= ask.count and records or {}) do
if Queue.find(record, waiter.token) then
table.insert(queuedOn, record)
end
end
if #queuedOn == ask.size then
return free, queuedOn
end
end
local function admitHead(records, record)
local waiter = Queue.head(record)
if not waiter or not couldEnter(record, waiter) then
return false
end
if admissionsLeft <= 0 then
record.unsettled = true
return false
end
local interruption = Interruptions.of(record, waiter)
if interruption then
admissionsLeft = admissionsLeft - 1
Interruptions.tell(record, waiter, interruption)
return true
end
if Waste.isOpen(record.state) then
return false
end
local taken = { record }
local queuedOn = { record }
if Entries.askOf(waiter).group then
taken, queuedOn = groupRecords(records, waiter)
end
if taken then
grant(waiter, taken, queuedOn)
end
return taken ~= nil
end
function HandOver.admitWaiters(records)
repeat
local admitted = false
for _, record in ipairs(records) do
while admitHead(records, record) do
admitted = true
end
end
until not admitted
end
function HandOver.mayPass(passes, head)
return passes == "all" or passes == "groups" and Entries.askOf(head).group == true
end
local function admitPassers(record, head)
if Waste.isOpen(record.state) and couldEnter(record, head) and not Entries.askOf(head).group then
return
end
for _, waiter in ipairs(Queue.passers(record)) do
local ask = Entries.askOf(waiter)
if waiter ~= head and HandOver.mayPass(ask.passes, head) and couldEnter(record, waiter) then
if ask.group or admissionsLeft <= 0 or Interruptions.of(record, waiter) then
Wakeups.lookIn(waiter, 0)
else
grant(waiter, { record }, { record })
end
end
end
end
local function adviseHead(record, head)
local due = couldEnter(record, head) and Clock.now or Holders.expiries(record) or Clock.now
local dueBefore = head.token == record.headBefore and record.expiryBefore or due
if head.token ~= Request.token and math.min(due, dueBefore) < Clock.now + Limits.HEARTBEAT then
Wakeups.lookIn(head, math.max(due - Clock.now, 0))
end
end
function HandOver.commit(records)
HandOver.admitWaiters(records)
for _, record in ipairs(records) do
local head = Queue.head(record)
if head and (record.holdersChanged or head.token ~= record.headBefore) then
if record.tally.permits < Holders.limit(record) then
admitPassers(record, head)
end
adviseHead(record, head)
end
record.head = head
end
for _, record in ipairs(records) do
if record.changed then
Record.save(record)
end
end
Wakeups.publish()
end
return HandOver
end)()
`;

export const LOCK_LIB_HOLDERS: string = `local Holders = (function()
local Holders = {}
local function isLive(record, holder)
return holder.expires > Clock.now and not record.state.evicting
end
local function permitsAdded(record, holder)
local others = 0
for _, other in ipairs(record.bySlot[holder.slot]) do
if other ~= holder then
others = math.max(others, other.permits)
end
end
return math.max(holder.permits - others, 0)
end
local function count(record, holder, sign)
local tally = record.tally
local limit = tostring(holder.limit)
local withLimit = (tally.limits[limit] or 0) + sign
tally.holders = tally.holders + sign
tally.readers = tally.readers + (holder.shared and sign or 0)
tally.permits = tally.permits + sign * permitsAdded(record, holder)
tally.limits[limit] = withLimit > 0 and withLimit or nil
end
function Holders.include(record, holder)
Entries.put(record, holder)
count(record, holder, 1)
end
function Holders.update(record, holder)
Entries.touch(record, holder)
record.holdersChanged = true
end
function Holders.addBeside(record, holder, mate)
Reader.loadFamily(record, Index.familyOf(mate))
if not Index.familyOf(mate) then
mate.family = "of " .. mate.fence
Holders.update(record, mate)
end
holder.slot = mate.slot
holder.family = Index.familyOf(mate) ~= holder.owner and Index.familyOf(mate) or nil
Holders.include(record, holder)
end
function Holders.remove(record, holder)
Reader.loadFamily(record, Index.familyOf(holder))
count(record, holder, -1)
Entries.drop(record, holder)
if holder.hasStep then
Tombstones.add(record.state, holder.token, Clock.now)
end
if not Slots.isUsed(record, holder.slot) then
Slots.free(record, holder.slot)
end
record.holdersChanged = true
end
function Holders.some(record)
if record.crowd then
Reader.loadOverdue(record, Index.EXPIRY, math.huge)
end
return record.holders
end
function Holders.find(record, token)
Reader.load(record, { token })
local holder = record.byId[token]
if not holder or holder.ticket then
return nil
end
if isLive(record, holder) then
return holder
end
Holders.remove(record, holder)
end
function Holders.ofOwner(record, owner)
Reader.loadFamily(record, owner)
local leases = {}
local entries = 0
for _, holder in ipairs(record.holders) do
if Index.familyOf(holder) == owner then
entries = entries + 1
end
if holder.owner == owner and isLive(record, holder) then
table.insert(leases, holder)
end
end
return leases, entries
end
local function isOlder(holder, other)
return holder.since < other.since or holder.since == other.since and holder.fence < other.fence
end
function Holders.describeOldest(records)
local oldest, itsRecord
for _, record in ipairs(records) do
for _, holder in ipairs(Holders.some(record)) do
if holder.token and isLive(record, holder) and (not oldest or isOlder(holder, oldest)) then
oldest, itsRecord = holder, record
end
end
end
return oldest
and {
fence = oldest.fence,
owner = oldest.owner,
meta = Reader.metaOf(itsRecord, oldest),
age = math.max(Clock.now - oldest.since, 0),
}
end
function Holders.limit(record)
local smallest = math.huge
for limit in pairs(record.tally.limits) do
smallest = math.min(smallest, tonumber(limit))
end
return smallest
end
function Holders.expiries(record)
local first, last
if #record.holders < record.tally.holders then
first = record.crowd.firstExpiry
last = record.crowd.lastExpiry
end
for _, holder in ipairs(record.holders) do
first = math.min(first or holder.expires, holder.expires)
last = math.max(last or holder.expires, holder.expires)
end
return first, last
end
function Holders.prune(record)
local crowd = record.crowd
local cutOff = record.state.evicting and math.huge or Clock.now
if crowd and crowd.firstExpiry and crowd.firstExpiry <= cutOff then
crowd.firstExpiry = Reader.loadOverdue(record, Index.EXPIRY, cutOff)
end
for _, holder in ipairs({ unpack(record.holders) }) do
if not isLive(record, holder) then
Holders.remove(record, holder)
if crowd and crowd.loaded > 2 * record.batch + Limits.LEASES_OF_OWNER then
break
end
end
end
if record.tally.holders == 0 then
record.state.evicting = nil
end
end
return Holders
end)()
`;

export const LOCK_LIB_INTERRUPTIONS: string = `local Interruptions = (function()
local Interruptions = {}
local MOST_NOTES = 4
local MARK = "!"
local function addNote(record, upTo, reason)
local notes = record.state.interruptions or {}
if #notes == 0 or upTo > notes[#notes].upTo then
table.insert(notes, { upTo = upTo, reason = reason })
record.state.interruptions = { unpack(notes, math.max(#notes - MOST_NOTES + 1, 1)) }
record.changed = true
end
end
local function since(record, arrival)
for _, note in ipairs(arrival and record.state.interruptions or {}) do
if arrival <= note.upTo then
return { reason = note.reason }
end
end
end
local function ofTombstone(record, token)
local notes = record.state.interruptions
return notes and Tombstones.markOf(record.state, token) == MARK and { reason = notes[#notes].reason }
end
function Interruptions.of(record, entry)
if entry.ticket then
return record.state.interruptions and Entries.askOf(entry).grace and since(record, entry.ticket)
end
return entry.grace and (entry.interrupted or since(record, entry.arrival))
end
function Interruptions.tell(record, entry, interruption)
if entry.ticket then
Queue.remove(record, entry)
Record.bury(record, entry.token, MARK)
else
entry.interrupted = interruption
Holders.update(record, entry)
end
Wakeups.add(entry, { status = "interrupted", reason = interruption.reason })
end
function Interruptions.upTo(record, upTo, reason)
addNote(record, upTo, reason)
local wasAny = false
for _, entries in ipairs({ { unpack(record.holders) }, { unpack(record.waiters) } }) do
for _, entry in ipairs(entries) do
local interruption = Interruptions.of(record, entry)
if interruption and (entry.ticket or entry.arrival) <= upTo then
Interruptions.tell(record, entry, interruption)
wasAny = true
end
end
end
return wasAny
end
function Interruptions.ofCaller(records, token, ticket)
local isHolder = false
for _, record in ipairs(records) do
isHolder = isHolder or Holders.find(record, token) ~= nil
end
for _, record in ipairs(records) do
local holder = Holders.find(record, token)
local isThere = holder or not isHolder
local found = holder and Interruptions.of(record, holder)
or isThere and (since(record, ticket) or ofTombstone(record, token))
if found then
return found
end
end
end
return Interruptions
end)()
`;

export const LOCK_LIB_LIMITS: string = `local Limits = (function()
local Limits = {
HEARTBEAT = 2250,
RECENT = 500,
ALIVE = 6000,
GRACE = 250,
LINGER = 10000,
FRESH = 2000,
HARMLESS_TTL = 10000,
TOMBSTONES = 8,
OLDER_TOMBSTONES = 256,
SMALL = 64,
BATCH = 32,
CONVERSIONS = 2,
HOLDERS = 100000,
WAITERS = 100000,
LEASES_OF_OWNER = 256,
FAST_PATHS = true,
}
return Limits
end)()
`;

export const LOCK_LIB_PLACE: string = `local Place = (function()
local Place = {}
function Place.ticket(records)
for _, record in ipairs(records) do
local waiter = Queue.find(record, Request.token)
if waiter then
return waiter.ticket
end
end
end
local function isCurrent(waiter, ask)
local stored = Entries.askOf(waiter)
local sameAsk = stored.channel == ask.channel and stored.polls == ask.polls and stored.passes == ask.passes
return sameAsk and waiter.alive >= Clock.now + Limits.ALIVE - Limits.RECENT
end
function Place.keep(records, ask, ticket)
local wasMissing = false
for _, record in ipairs(records) do
local waiter = Queue.find(record, Request.token)
wasMissing = wasMissing or not waiter
if not waiter or not isCurrent(waiter, ask) then
Queue.leave(record, Request.token)
ask.place = ask.group and record.position
local alive = math.max(Clock.now + Limits.ALIVE, waiter and waiter.alive or 0)
Queue.add(record, { token = Request.token, alive = alive, ticket = ticket, askText = cjson.encode(ask) })
end
end
return wasMissing
end
function Place.leave(records)
for _, record in ipairs(records) do
Queue.leave(record, Request.token)
end
end
function Place.describe(records, blocked, ask)
local answer = { status = "queued", due = Limits.ALIVE, ahead = math.huge, lastFence = "0" }
for _, record in ipairs(blocked) do
local head = Queue.head(record)
local due = head.alive + Limits.GRACE
if head.token == Request.token or ask.passes then
due = math.min(due, Holders.expiries(record) or due)
end
answer.due = math.min(answer.due, due - Clock.now)
answer.ahead = math.min(answer.ahead, Queue.position(record, Queue.find(record, Request.token)))
end
for _, record in ipairs(records) do
answer.lastFence = record.state.fence > answer.lastFence and record.state.fence or answer.lastFence
end
return answer
end
return Place
end)()
`;

export const LOCK_LIB_QUEUE: string = `local Queue = (function()
local Queue = {}
function Queue.include(record, waiter)
Entries.put(record, waiter)
record.tally.waiters = record.tally.waiters + 1
end
function Queue.add(record, waiter)
Queue.include(record, waiter)
Entries.touch(record, waiter)
end
function Queue.remove(record, waiter)
Entries.drop(record, waiter)
record.tally.waiters = record.tally.waiters - 1
end
function Queue.find(record, token)
Reader.load(record, { token })
local waiter = record.byId[token]
return waiter and waiter.ticket and waiter or nil
end
function Queue.leave(record, token)
local waiter = Queue.find(record, token)
if waiter then
Queue.remove(record, waiter)
end
end
function Queue.head(record)
Reader.loadHead(record)
return record.waiters[1]
end
function Queue.position(record, waiter)
if record.crowd and waiter ~= Queue.head(record) then
local member = Entries.askOf(waiter).polls and Index.queueMember(waiter.ticket, waiter.token)
return member and redis.call("ZRANK", record.indexKey, member) or record.tally.waiters - 1
end
for position, other in ipairs(record.waiters) do
if other == waiter then
return position - 1
end
end
end
function Queue.passers(record)
Reader.loadPassers(record)
local passers = {}
for _, waiter in ipairs(record.waiters) do
if string.find(waiter.askText, '"passes"', 1, true) and Entries.askOf(waiter).passes then
table.insert(passers, waiter)
end
end
return passers
end
function Queue.firstDeath(record)
local first = #record.waiters < record.tally.waiters and record.crowd.firstDeath or nil
for _, waiter in ipairs(record.waiters) do
first = math.min(first or waiter.alive, waiter.alive)
end
return first
end
function Queue.prune(record)
local crowd = record.crowd
if crowd and crowd.firstDeath and crowd.firstDeath <= Clock.now then
crowd.firstDeath = Reader.loadOverdue(record, Index.ALIVE, Clock.now)
end
for position = #record.waiters, 1, -1 do
if record.waiters[position].alive <= Clock.now then
Queue.remove(record, record.waiters[position])
end
end
end
return Queue
end)()
`;

export const LOCK_LIB_RECORD: string = `local Record = (function()
local Record = {}
local conversionsLeft = Limits.CONVERSIONS
local function newState(lowestFence)
return { fence = integer(lowestFence - 1), born = integer(lowestFence), gone = {} }
end
local function openSmall(record, state, lines)
for position, holder in ipairs(state.holders) do
if not holder.token and not holder.id then
holder.id = "cooldown-" .. state.fence .. "-" .. position .. "-" .. integer(holder.expires)
end
Holders.include(record, holder)
end
for token, alive, ticket, askText in string.gmatch(lines, "\\n(%S+) (%d+) (%d+) ([^\\n]*)") do
Queue.include(record, { token = token, alive = tonumber(alive), ticket = ticket, askText = askText })
end
state.holders = nil
state.waiting = nil
state.unsettled = nil
record.state = state
end
local function read(record, text)
local state, queueStart = Formats.splitSmall(text)
if state then
return openSmall(record, state, string.sub(text, queueStart))
end
local header = Formats.crowdHeader(text)
if not header then
error("the key holds a format that this edge-lock does not know", 0)
end
record.headBefore = header.head
if header.tally.holders + header.tally.waiters == 0 then
record.state = header.state
record.changed = true
elseif not Crowd.open(record, header) then
record.state = newState(math.max(Fence.floor, header.state.fence + 1))
end
end
function Record.open(position)
local record = {
position = position,
key = KEYS[position],
entriesKey = KEYS[Request.locks + position],
indexKey = KEYS[2 * Request.locks + position],
batch = math.max(math.floor(Limits.BATCH / Request.locks), 2),
tally = { holders = 0, readers = 0, permits = 0, limits = {}, waiters = 0 },
holders = {},
waiters = {},
byId = {},
bySlot = {},
touched = {},
}
if Request.texts[position] then
read(record, Request.texts[position])
else
record.state = newState(Fence.floor)
end
record.headBefore = record.headBefore or record.waiters[1] and record.waiters[1].token
record.expiryBefore = Holders.expiries(record)
Holders.prune(record)
Queue.prune(record)
return record
end
function Record.openAll()
local records = {}
for position = 1, Request.locks do
records[position] = Record.open(position)
end
return records
end
function Record.hasBacklog(record)
local firstEnd = math.min(Holders.expiries(record) or math.huge, Queue.firstDeath(record) or math.huge)
return record.state.evicting or firstEnd <= Clock.now
end
function Record.bury(record, token, mark)
if not Tombstones.has(record.state, token) then
Tombstones.add(record.state, token, Clock.now, mark)
record.changed = true
end
end
local function lifeOf(record)
local _, lastExpiry = Holders.expiries(record)
local lastWaiter = Clock.now + (record.tally.waiters > 0 and Limits.ALIVE or 0)
return math.max(lastExpiry or 0, lastWaiter, math.floor(record.state.fence / 1000)) + Limits.LINGER - Clock.now
end
local function saveSmall(record, life)
local lines = {}
for position, waiter in ipairs(record.waiters) do
lines[position] = string.format("\\n%s %.0f %s ", waiter.token, waiter.alive, waiter.ticket) .. waiter.askText
end
record.state.holders = record.holders
record.state.waiting = #record.waiters
record.state.unsettled = record.unsettled
redis.call("SET", record.key, Formats.joinSmall(record.state, table.concat(lines)), "PX", integer(life))
end
local function shouldBeCrowd(record)
local isCrowd = record.crowd ~= nil
local isLarge = record.tally.holders + record.tally.waiters > (isCrowd and Limits.SMALL * 3 / 4 or Limits.SMALL)
if isLarge == isCrowd or conversionsLeft == 0 or record.state.evicting then
return isCrowd
end
conversionsLeft = conversionsLeft - 1
return isLarge
end
function Record.save(record)
if shouldBeCrowd(record) then
Crowd.save(record, lifeOf(record))
elseif record.crowd then
Reader.loadAll(record)
saveSmall(record, lifeOf(record))
redis.call("DEL", record.entriesKey, record.indexKey)
else
saveSmall(record, lifeOf(record))
end
end
return Record
end)()
`;

export const LOCK_LIB_RELEASE: string = `local Release = (function()
local Release = {}
local function startCooldown(record, holder)
local cooldown = { id = "cooldown-" .. holder.token, cooling = true, expires = 0 }
for _, name in ipairs({ "fence", "since", "seq", "slot", "ttl", "limit", "permits", "shared", "meta", "label" }) do
cooldown[name] = holder[name]
end
Holders.addBeside(record, cooldown, holder)
Term.write(record, cooldown, { ends = Clock.now + Request.cooldown })
end
local function endOn(record)
local holder = Holders.find(record, Request.token)
if ARGV[2] == "0" then
Waste.noteWithdrawal(record.state, holder ~= nil, record.headBefore == Request.token)
end
if holder and Request.cooldown then
startCooldown(record, holder)
end
if holder then
Holders.remove(record, holder)
end
Queue.leave(record, Request.token)
Record.bury(record, Request.token)
end
function Release.run(step)
local records = {}
local stands = true
local held = true
local hasWaiters = false
for position = 1, Request.held or Request.locks do
local record = Record.open(position)
local holder = Holders.find(record, Request.token)
records[position] = record
stands = stands and holder ~= nil and holder.fence == ARGV[2]
held = held and (holder ~= nil or tonumber(record.state.born) <= tonumber(ARGV[2]))
hasWaiters = hasWaiters or record.tally.waiters > 0
end
local outcome = step.before and step.before(stands, Holders.find(records[1], Request.token))
if Request.keepsLease then
return Reply.encode({ held = stands, outcome = outcome })
end
for _, record in ipairs(records) do
endOn(record)
end
for position = #records + 1, hasWaiters and Request.locks or 0 do
records[position] = Record.open(position)
end
HandOver.commit(records)
return Reply.encode({ held = held, outcome = outcome })
end
return Release
end)()
`;

export const LOCK_LIB_RENEW: string = `local renew = (function()
local RESUME_GAP = 1000000
local function hasFence(holder, fence)
local first = tonumber(holder.fence)
return fence == 0 or fence >= first and fence <= first + (holder.spareFences or 0)
end
local function isUsedUp(holder)
return Request.claim and (holder.uses or 0) > Request.claim.uses and holder.usedBy ~= Request.claim.by
end
local function renewOn(record, holder)
local seq = Request.kind == "resume" and holder.seq + RESUME_GAP or Request.seq
if seq <= (holder.cut or 0) then
return
end
local shortens = Request.kind == "set" and seq > holder.seq
local confirms = not holder.promised or Request.seen >= holder.since
local ttl = confirms and Request.ttl or math.min(Request.ttl, Limits.ALIVE)
holder.cap = holder.cap or Request.maxHold and Clock.now + Request.maxHold
Term.write(record, holder, { ends = Clock.now + ttl, provisional = not confirms, withdrawn = shortens })
if Request.interruptible and seq > holder.seq then
holder.grace = Request.interruptible.grace
holder.arrival = holder.arrival or Request.interruptible.arrival
holder.channel = Request.interruptible.channel
end
if Request.claim then
holder.uses = Request.claim.uses + 1
holder.usedBy = Request.claim.by
end
holder.seq = math.max(holder.seq, seq)
holder.cut = shortens and seq or holder.cut
end
local function renew()
local records = Record.openAll()
local parts = {}
for position, record in ipairs(records) do
local holder = Holders.find(record, Request.token)
if not holder or not hasFence(holder, tonumber(ARGV[2])) or isUsedUp(holder) then
return Reply.encode({ held = false })
end
parts[position] = { record = record, holder = holder }
end
local first = parts[1].holder
local answer = { held = true, seq = 0, owned = first.owner ~= nil }
for _, part in ipairs(parts) do
renewOn(part.record, part.holder)
answer.seq = math.max(answer.seq, part.holder.seq)
answer.interrupted = answer.interrupted or Interruptions.of(part.record, part.holder)
end
local term = Term.describe(parts)
answer.expires = term.expires
answer.final = term.final
answer.grace = first.grace
answer.uses = first.uses
HandOver.commit(records)
return Reply.encode(answer)
end
return renew
end)()
`;

export const LOCK_LIB_REQUEST: string = `local Request = (function()
local Request = cjson.decode(ARGV[3])
Request.token = ARGV[1]
if Request.locks == 1 then
Request.texts = { redis.call("GET", KEYS[1]) }
else
Request.texts = redis.call("MGET", unpack(KEYS, 1, Request.locks))
end
return Request
end)()
`;

export const LOCK_LIB_SLOTS: string = `local Slots = (function()
local Slots = {}
local LAST_SLOT = 1e9
function Slots.isUsed(record, slot)
return record.bySlot[slot] ~= nil and #record.bySlot[slot] > 0
end
local function lowest(vacancies, storedOnly)
local best
for _, vacancy in ipairs(vacancies) do
local usable = vacancy.first <= vacancy.last and (vacancy.member or not storedOnly)
if usable and (not best or vacancy.first < best.first) then
best = vacancy
end
end
return best
end
local function takeFromCrowd(record)
local crowd = record.crowd
local best = lowest(crowd.vacancies)
if not (best and best.first == 0 or lowest(crowd.vacancies, true)) then
for _, member in ipairs((Index.page(record.indexKey, Index.VACANT, crowd.vacancyCount, crowd.vacancyCount + 1))) do
local first, last = string.match(member, "(%d+):(%d+)")
table.insert(crowd.vacancies, { first = tonumber(first), last = tonumber(last), member = member })
crowd.vacancyCount = crowd.vacancyCount + 1
end
end
local vacancy = lowest(crowd.vacancies)
vacancy.first = vacancy.first + 1
return vacancy.first - 1
end
function Slots.take(record)
if record.crowd then
return takeFromCrowd(record)
end
local slot = 0
while Slots.isUsed(record, slot) do
slot = slot + 1
end
return slot
end
function Slots.free(record, slot)
if record.crowd then
table.insert(record.crowd.vacancies, { first = slot, last = slot })
end
end
function Slots.vacancies(record)
local used = { LAST_SLOT }
for _, holder in ipairs(record.holders) do
table.insert(used, holder.slot)
end
table.sort(used)
local vacancies = {}
for position, slot in ipairs(used) do
table.insert(vacancies, { first = (used[position - 1] or -1) + 1, last = slot - 1 })
end
return vacancies
end
return Slots
end)()
`;

export const LOCK_LIB_STEP: string = `local Step = (function()
local Step = {}
Step.keys = { unpack(KEYS, 3 * Request.locks + 1) }
Step.args = { unpack(ARGV, 4) }
return Step
end)()
`;

export const LOCK_LIB_TERM: string = `local Term = (function()
local Term = {}
function Term.announced(holder)
return holder.promised or holder.expires or 0
end
function Term.write(record, holder, term)
local announced = term.withdrawn and 0 or Term.announced(holder)
local ends = math.max(announced, math.min(term.ends, holder.cap or math.huge))
holder.expires = math.max(ends, term.keptUntil or 0)
holder.promised = term.provisional and ends or nil
Holders.update(record, holder)
end
local function otherLeases(record, holder)
local others = {}
for _, other in ipairs((Holders.ofOwner(record, holder.owner))) do
if other ~= holder then
table.insert(others, other)
end
end
return others
end
function Term.fullEnd(record, holder)
local ends = math.min(Clock.now + holder.ttl, holder.cap or math.huge)
if holder.joined and holder.fixed and holder.reentry == "join" then
local last
for _, other in ipairs(otherLeases(record, holder)) do
last = math.max(last or 0, Term.announced(other))
end
ends = math.min(ends, last and last > Clock.now and last or ends)
end
return ends
end
function Term.grant(record, holder, trusted)
local ends = Term.fullEnd(record, holder)
if not trusted and ends > Clock.now + Limits.HARMLESS_TTL then
Term.write(record, holder, { ends = Clock.now + Limits.ALIVE, provisional = true })
return {}
end
Term.write(record, holder, { ends = ends })
local extended = holder.joined and holder.reentry == "extend" and otherLeases(record, holder) or {}
local othersEnd = trusted and Clock.now + holder.ttl or ends
for _, other in ipairs(extended) do
Term.write(record, other, { ends = othersEnd, provisional = other.promised, keptUntil = other.expires })
end
return extended
end
function Term.describe(parts)
local described = { expires = math.huge }
for _, part in ipairs(parts) do
local announced = Term.announced(part.holder)
if announced < described.expires then
described.expires = announced
described.final = announced == part.holder.cap or nil
end
if part.holder.promised and announced < Term.fullEnd(part.record, part.holder) then
described.provisional = true
end
end
return described
end
return Term
end)()
`;

export const LOCK_LIB_TOMBSTONES: string = `local Tombstones = (function()
local Tombstones = {}
local NEEDED_FOR = 16000
local LENGTH = #"00000000-0000-0000@1700000000000 "
function Tombstones.idOf(token)
return string.sub(token, 1, 18)
end
local function timeOf(tombstone)
return tombstone and tonumber(string.match(tombstone, "@(%d+)")) or 0
end
function Tombstones.markOf(state, token)
for _, text in ipairs({ table.concat(state.gone, " "), state.older }) do
local _, last = string.find(text, Tombstones.idOf(token), 1, true)
if last then
return string.match(text, "^@%d+(%S*)", last + 1) or ""
end
end
end
function Tombstones.has(state, token)
return Tombstones.markOf(state, token) ~= nil
end
function Tombstones.latest(state)
return timeOf(state.gone[#state.gone])
end
local function keepAsOlder(state, tombstone, now)
local older = (state.older or "") .. tombstone .. " "
local first = 1
while first <= #older do
local last = string.find(older, " ", first, true)
local time = timeOf(string.sub(older, first, last))
if time + NEEDED_FOR > now then
if #older - first < Limits.OLDER_TOMBSTONES * LENGTH then
break
end
state.forgotUpTo = time
end
first = last + 1
end
state.older = first <= #older and string.sub(older, first) or nil
end
function Tombstones.add(state, token, time, mark)
if Tombstones.has(state, token) then
return
end
time = math.max(time, Tombstones.latest(state))
table.insert(state.gone, Tombstones.idOf(token) .. "@" .. integer(time) .. (mark or ""))
if #state.gone > Limits.TOMBSTONES then
keepAsOlder(state, table.remove(state.gone, 1), time)
end
end
function Tombstones.horizon(state)
return #state.gone == Limits.TOMBSTONES and timeOf(state.gone[1]) or 0
end
return Tombstones
end)()
`;

export const LOCK_LIB_WAKEUPS: string = `local Wakeups = (function()
local Wakeups = {}
local waiters = {}
local messages = {}
function Wakeups.add(waiter, message)
local earlier = messages[waiter.token]
if not earlier then
table.insert(waiters, waiter)
end
if not earlier or not message.due or earlier.due and message.due < earlier.due then
messages[waiter.token] = message
end
end
function Wakeups.lookIn(waiter, milliseconds)
Wakeups.add(waiter, { status = "due", due = milliseconds })
end
function Wakeups.publish()
for _, waiter in ipairs(waiters) do
local message = messages[waiter.token]
message.to = Tombstones.idOf(waiter.token)
Reply.publish((waiter.ticket and Entries.askOf(waiter) or waiter).channel or message.to, message)
end
end
return Wakeups
end)()
`;

export const LOCK_LIB_WASTE: string = `local Waste = (function()
local Waste = {}
local OPEN = 4
local CEILING = 6
function Waste.isOpen(state)
return (state.waste or 0) >= OPEN
end
function Waste.noteGrant(state, isInOrder)
local score = math.min((state.waste or 0) - 1, isInOrder and OPEN - 2 or CEILING)
state.waste = score > 0 and score or nil
end
function Waste.noteWithdrawal(state, hadGrant, wasHead)
if hadGrant or wasHead and (state.waste or 0) >= OPEN - 1 then
state.waste = math.min((state.waste or 0) + 2, CEILING)
end
end
return Waste
end)()
`;

export const FORCE_RELEASE: Script = {
  hash: "6f2d17500bd64a07da42971859525894ce788b17",
  flaggedHash: "eab311b689a861d1a1c854e4f1cd36ca4d2c7588",
  parts: [redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_INTEGER, redis.REDIS_LIB_RECENT, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_REPLY, LOCK_LIB_REQUEST, LOCK_LIB_LIMITS, LOCK_LIB_TOMBSTONES, LOCK_LIB_FENCE, LOCK_LIB_ENTRIES, LOCK_CROWD_INDEX, LOCK_CROWD_READER, LOCK_LIB_SLOTS, LOCK_LIB_HOLDERS, LOCK_LIB_FORMATS, LOCK_LIB_QUEUE, LOCK_CROWD_JOURNAL, LOCK_CROWD_CROWD, LOCK_LIB_RECORD, LOCK_LIB_TERM, LOCK_LIB_WASTE, LOCK_LIB_ADMISSION, LOCK_LIB_WAKEUPS, LOCK_LIB_INTERRUPTIONS, LOCK_LIB_HAND_OVER, `local SHOWN = { "fence", "slot", "since", "expires", "permits", "shared", "owner", "label", "cooling" }
local record = Record.open(1)
local state = record.state
local ended = {}
local function noteEnded(holder)
local shown = { meta = holder.token and Reader.metaOf(record, holder) }
for _, name in ipairs(SHOWN) do
shown[name] = holder[name]
end
table.insert(ended, shown)
end
local function endSlotOf(holder)
Reader.loadFamily(record, Index.familyOf(holder))
for _, lease in ipairs({ unpack(record.bySlot[holder.slot]) }) do
noteEnded(lease)
Holders.remove(record, lease)
state.born = integer(math.max(state.born, lease.fence + (lease.spareFences or 0) + 1))
end
end
local function endOne()
if Tombstones.has(state, Request.token) then
return { held = true }
end
local cursor = Reader.loadPage(record, Request.cursor or "0")
for _, holder in ipairs(record.holders) do
local turn = Request.fence - holder.fence
if turn >= 0 and turn <= (holder.spareFences or 0) and holder.expires > Clock.now then
endSlotOf(holder)
Record.bury(record, Request.token)
return { held = true }
end
end
return { held = false, again = cursor ~= nil, cursor = cursor }
end
local function endAll()
if state.forced ~= Request.token then
if Request.seen == 0 or not isRecent(Request.sent) then
return { status = "late" }
elseif (state.forced or "") ~= ARGV[2] then
return { again = true, last = state.forced or "" }
end
state.forced = Request.token
state.forcedNobody = record.tally.holders == 0 or nil
record.changed = true
if record.tally.holders > 0 then
for _, holder in ipairs(Holders.some(record)) do
noteEnded(holder)
end
state.born = Fence.next({ record })
state.evicting = true
Holders.prune(record)
end
end
return { held = not state.forcedNobody, again = state.evicting, last = ARGV[2] }
end
local answer = Request.fence and endOne() or endAll()
HandOver.commit({ record })
answer.ended = ended
return Reply.encode(answer)
`],
};

export const INSPECT: Script = {
  hash: "a6b0133a51525d3f31fd95c765054a7b1b1586a2",
  flaggedHash: "1a8d26ae452b66fd973667f5f6b516693473bbcf",
  parts: [redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_REPLY, LOCK_LIB_FORMATS, `local texts = redis.call("MGET", unpack(KEYS))
for position = 1, #KEYS do
local text = texts[position] or ""
local header = Formats.crowdHeader(text)
if header then
texts[position] = "crowd"
elseif string.sub(text, 1, #Formats.SMALL) ~= Formats.SMALL then
texts[position] = ""
end
end
return Reply.encode({ texts = texts })
`],
};

export const INSPECT_CROWD: Script = {
  hash: "6dacfb5b4062244677f3793511d17450ba27d1a2",
  flaggedHash: "5a0ba716dae6466b682db3be39b7db799ed4a567",
  parts: [redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_REPLY, redis.REDIS_LIB_INTEGER, LOCK_LIB_ENTRIES, LOCK_CROWD_INDEX, `local page = redis.call("HSCAN", KEYS[1], ARGV[1], "COUNT", 200)
local fields = {}
local members = {}
for position = 1, #page[2], 2 do
local name = page[2][position]
fields[name] = page[2][position + 1]
table.insert(members, Index.aliveMember(name))
end
local alive = {}
for position, score in ipairs(#members > 0 and redis.call("ZMSCORE", KEYS[2], unpack(members)) or {}) do
if score then
alive[page[2][2 * position - 1]] = score - Index.ALIVE
end
end
return Reply.encode({ cursor = page[1], fields = fields, alive = alive })
`],
};

export const INTERRUPT: Script = {
  hash: "3a12d8e21ef2f3c230fa3436c389d58b2ab40028",
  flaggedHash: "613f1595ecbdc13ee1be5d242363b51f410e6b60",
  parts: [redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_REPLY, LOCK_LIB_REQUEST, LOCK_LIB_STEP, redis.REDIS_LIB_INTEGER, LOCK_LIB_ENTRIES, LOCK_CROWD_INDEX, LOCK_CROWD_READER, LOCK_LIB_LIMITS, LOCK_LIB_FORMATS, LOCK_LIB_TOMBSTONES, LOCK_LIB_FENCE, LOCK_LIB_SLOTS, LOCK_LIB_HOLDERS, LOCK_LIB_QUEUE, LOCK_CROWD_JOURNAL, LOCK_CROWD_CROWD, LOCK_LIB_RECORD, LOCK_LIB_WAKEUPS, LOCK_LIB_INTERRUPTIONS, LOCK_LIB_TERM, LOCK_LIB_WASTE, LOCK_LIB_ADMISSION, LOCK_LIB_HAND_OVER, `local PROMPT = 250
local MARKER_LIFE = "60000"
local call = cjson.decode(Step.args[1])
local record = Record.open(1)
local function interruptHolder(upTo)
local asked = false
for _, holder in ipairs(record.holders) do
if holder.grace and holder.fence == call.fence and holder.arrival <= upTo and holder.expires > Clock.now then
Interruptions.tell(record, holder, Interruptions.of(record, holder) or { reason = call.reason })
asked = true
end
end
return asked
end
local marker = cjson.decode(redis.call("GET", Step.keys[1]) or "{}")
local answer = { upTo = call.upTo or marker.upTo or record.state.fence, asked = marker.asked == true }
if not call.upTo and not marker.upTo and math.abs(Clock.now - Request.sent) > PROMPT then
answer.cursor = "0"
return Reply.encode(answer)
end
local cursor = Reader.loadPage(record, call.cursor)
if call.fence then
answer.asked = interruptHolder(answer.upTo) or answer.asked
elseif Request.texts[1] then
answer.asked = Interruptions.upTo(record, answer.upTo, call.reason) or answer.asked
end
redis.call("SET", Step.keys[1], cjson.encode(answer), "PX", MARKER_LIFE)
HandOver.commit({ record })
answer.cursor = cursor
return Reply.encode(answer)
`],
};

export const LOCK: Script = {
  hash: "97c96044478aceeb68cd6046ab7a32d499c21961",
  flaggedHash: "551d9da1d7fb5369f3ba0a7308470a88eecf3df5",
  parts: [LOCK_LIB_REQUEST, LOCK_LIB_LIMITS, LOCK_LIB_FORMATS, redis.REDIS_LIB_INTEGER, LOCK_LIB_TOMBSTONES, LOCK_FAST_LONE_RELEASE, `local released = not Request.kind and releaseAlone()
if released then
return released
end
`, redis.REDIS_LIB_CLOCK, redis.REDIS_LIB_RECENT, LOCK_LIB_WASTE, LOCK_FAST_UNUSED_KEY, `local grant = takeUnusedKey()
if grant then
return grant
end
`, redis.REDIS_LIB_BESIDE, redis.REDIS_LIB_REPLY, LOCK_LIB_ENTRIES, LOCK_CROWD_INDEX, LOCK_FAST_HEARTBEAT, `local stillQueued = heartbeat()
if stillQueued then
return stillQueued
end
`, LOCK_CROWD_READER, LOCK_LIB_SLOTS, LOCK_LIB_HOLDERS, LOCK_LIB_QUEUE, LOCK_LIB_FENCE, LOCK_CROWD_JOURNAL, LOCK_CROWD_CROWD, LOCK_LIB_RECORD, LOCK_LIB_TERM, LOCK_LIB_ADMISSION, LOCK_LIB_WAKEUPS, LOCK_LIB_INTERRUPTIONS, LOCK_LIB_HAND_OVER, LOCK_LIB_RELEASE, `if not Request.kind then
return Release.run({})
end
`, LOCK_LIB_RENEW, `if Request.kind == "prolong" or Request.kind == "set" or Request.kind == "resume" then
return renew()
end
`, LOCK_LIB_PLACE, LOCK_LIB_ACQUIRE, `return Acquire.run({})
`],
};
