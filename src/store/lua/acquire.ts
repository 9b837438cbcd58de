import { REPLY_MARK } from "../names.ts";
import { CLOCK, REPLY } from "./base.ts";
import { ALIVE, LINGER, newRecord, RECORD, TOMBSTONES } from "./record.ts";

/** A request that took longer than this to arrive may have been given up. */
const STALE = 2_000;
/** A lease this short is granted whole even so, which spares the default ttl a second request. */
const HARMLESS = 10_000;
/** A waiter learns its position only this far back. */
const MAX_AHEAD = 24;

/**
 * One key that has no record: the same grant as the general path makes, written out as text. Defining that path's
 * functions and encoding its tables takes Redis longer than all the commands do.
 */
export const UNUSED_KEY = String.raw`
local read = #KEYS == 1 and { redis.call('GET', KEYS[1]) }
if read and not read[1] and not string.find(ARGV[3], '"fence"', 1, true) then
  local ask = cjson.decode(ARGV[2])
  local ttl = math.min(ask.ttl, ask.maxHold or ask.ttl)
  if ttl <= ${HARMLESS} then
    local fence = time[1] .. string.sub('00000' .. time[2], -6)
    local since = string.sub(fence, 1, -4)
    local grant = '"fence":"' .. fence .. '","slot":0,"expires":' .. int(now + ttl)
    local holder = '{"token":"' .. ARGV[1] .. '",' .. grant .. ',"seq":0,"since":' .. since
      .. (ask.maxHold and ',"cap":' .. int(now + ask.maxHold) or '') .. ',' .. string.sub(ARGV[2], 2)
    redis.call('SET', KEYS[1], ${newRecord("ARGV[1]", "fence", "''", "holder")}, 'PX', int(ttl + ${LINGER}))
    return '{"${REPLY_MARK}":1,"status":"granted","idle":"new","now":' .. since .. ',' .. grant
      .. (ttl == ask.maxHold and ',"final":true}' or '}')
  end
end
`;

/**
 * `stand` puts the caller in a queue, in ticket order, or refreshes its heartbeat. `full` counts only the living.
 *
 * `suspect` is true of a request that may be the late copy of one that has ended, where the tombstones cannot tell.
 * Its grant is provisional, so a caller that is gone does not keep the key for its whole ttl.
 */
const STEPS = String.raw`
local token, ask, turn = ARGV[1], cjson.decode(ARGV[2]), cjson.decode(ARGV[3])
local records = openAll(read)
local function stand(r, ticket, returning)
  local line = '\n' .. token .. ' ' .. int(now + ${ALIVE}) .. ' ' .. ticket .. ' ' .. ARGV[2]
  local w = waiter(r, token)
  if w then
    if w.alive < now + ${ALIVE - 500} then splice(r, w.from, w.stop, line, 0) end
    return
  end
  local at = #r.queue + 1
  if returning then
    for from, other in string.gmatch(r.queue, '()\n%S+ %d+ (%d+)') do
      if tonumber(other) > tonumber(ticket) then
        at = from
        break
      end
    end
  end
  splice(r, at, at, line, 1)
  return true
end
local function full(r)
  if r.state.waiting < turn.maxWaiters then return end
  local living = 0
  for alive in string.gmatch(r.queue, '\n%S+ (%d+)') do
    if tonumber(alive) > now then living = living + 1 end
  end
  return living >= turn.maxWaiters
end
local function suspect(r)
  local oldest = #r.state.gone == ${TOMBSTONES} and tonumber(string.match(r.state.gone[1], '@(%d+)')) or 0
  return turn.sent <= math.max(oldest, now - ${STALE})
end
local function grant(taken, fresh)
  local answer, indexes = nil, {}
  for _, r in ipairs(records) do leave(r, token) end
  for i, r in ipairs(taken) do
    if turn.fence then
      r.mine.fence = int(math.max(tonumber(turn.fence), tonumber(r.mine.fence)))
      r.state.fence = int(math.max(tonumber(turn.fence), tonumber(r.state.fence)))
    end
    if not answer or r.mine.expires < answer.expires then answer = granted(r.mine) end
    indexes[i], r.dirty = r.index, true
  end
  answer.indexes, answer.slot = indexes, taken[1].mine.slot
  local r = records[1]
  local alone = #records == 1 and #r.state.holders == 1 and r.queue == '' and (fresh or r.wasSolo == token)
  if alone then r.solo = token end
  commit(records, token)
  if alone then
    r.state.holders, r.solo = {}, '-'
    bury(r, token)
    answer.idle = encode(r)
  end
  return reply(answer)
end
local function refuse(blocked)
  local answer = { status = 'busy', retryAfter = 0, holders = 0, waiters = 0 }
  for _, r in ipairs(blocked) do
    answer.retryAfter = math.max(answer.retryAfter, (earliest(r) or now) - now)
    answer.holders = math.max(answer.holders, #r.state.holders)
    answer.waiters = math.max(answer.waiters, r.state.waiting)
  end
  return reply(answer)
end
`;

/**
 * Takes the keys, claims a grant that was handed over, or queues. Repeating it is the waiter's heartbeat.
 *
 * KEYS: the records. ARGV: token; the ask; the turn `{ count, sent, stay, ticket?, again?, unfair?, nested?,
 * maxWaiters, vote?, fence? }`. Only a caller that has had an answer (`ticket`, `again`, `fence`) makes a grant whole.
 * A `vote` is one database's part in a quorum: a refusal leaves no tombstone, and `fence` is the agreed one.
 *
 * Reply: `granted`, with the `indexes` of the keys taken; `queued`; `busy`; or `deadlock`.
 */
export const ACQUIRE = CLOCK + UNUSED_KEY + REPLY + RECORD + STEPS + String.raw`
local mine = {}
for i, r in ipairs(records) do
  if buried(r, token) then return refuse(records) end
  r.index, r.mine = i, holder(r, token)
  if r.mine then table.insert(mine, r) end
end
if #mine >= turn.count then
  for _, r in ipairs(mine) do
    local h = r.mine
    if h.seq == 0 and (not h.promised or turn.ticket or turn.again or turn.fence) then
      if h.promised then h.cap = h.maxHold and now + h.maxHold end
      h.expires, h.promised, r.moved = math.max(h.promised or h.expires, term(h, h.ttl)), nil, true
    end
  end
  return grant(mine)
end
for _, r in ipairs(mine) do keep(r, function(h) return h ~= r.mine end) end

local ticket, unfair, lapsed = turn.ticket, turn.unfair, false
for _, r in ipairs(records) do
  local w = not ticket and waiter(r, token)
  ticket = ticket or w and w.ticket
end
for _, r in ipairs(records) do
  local via, holds = reenter(r, ask)
  if holds and not via and not ticket and turn.count == #records then return reply({ status = 'deadlock' }) end
  -- An owner passes the queue, which may be waiting for the key that it holds.
  r.via, unfair = via, unfair or via and turn.count == #records
  if ticket and stand(r, ticket, true) then lapsed = true end
end

local ready, blocked = {}, {}
for _, r in ipairs(records) do
  if not unfair then settle(r, token) end
  local w = head(r)
  local passes = unfair or turn.nested and w and cjson.decode(w.ask).group
  local free = r.via or (passes or not w or w.token == token) and fits(r, ask)
  if not free then table.insert(blocked, r) elseif #ready < turn.count then table.insert(ready, r) end
end
if #ready == turn.count then
  local fence = ready[1].via and ready[1].via.fence
  for _, r in ipairs(ready) do if not r.via or r.via.fence ~= fence then fence = nil end end
  fence = fence or advance(ready)
  for _, r in ipairs(ready) do
    r.mine = admit(r, ask, token, fence, r.via)
    if suspect(r) and r.mine.expires > now + ${HARMLESS} then
      r.mine.expires, r.mine.promised = now + ${ALIVE}, now + ${ALIVE}
    end
  end
  return grant(ready, true)
end

local stay = turn.stay
for _, r in ipairs(records) do stay = stay and (ticket or not full(r)) end
if not stay then
  for _, r in ipairs(records) do
    leave(r, token)
    if not turn.vote then bury(r, token) end
  end
  commit(records, token)
  return refuse(blocked)
end
if not ticket then
  ticket = advance(records)
  for _, r in ipairs(records) do stand(r, ticket) end
end
commit(records, token)

-- The head looks again when a lease may end, the others soon after the head may be found dead.
local due, ahead = now + ${ALIVE}, ${MAX_AHEAD}
for _, r in ipairs(blocked) do
  local first = waiterAt(r, 1)
  due = math.min(due, first.token == token and (earliest(r) or now) or first.alive + 250)
  local w, position = first, 0
  while w.token ~= token and position < ahead do w, position = waiterAt(r, w.stop), position + 1 end
  ahead = position
end
return reply({ status = 'queued', ticket = ticket, due = due - now, ahead = ahead, lapsed = lapsed })
`;
