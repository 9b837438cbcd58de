// The Lua that all lease scripts share. One key's whole state is one Redis string, because each command
// in a script is billed; docs/architecture.md gives the format.
import { CHANNEL, ID_LENGTH, RECORD_MARK } from "../names.ts";
import { HEARTBEAT } from "../types.ts";

/** A waiter that has not been heard from for this long is dead. */
export const ALIVE = 6_000;
/** How long a record outlives its last lease. */
export const LINGER = 10_000;
/** How many ended requests a record remembers. */
export const TOMBSTONES = 8;

/** A Lua expression for the text of a record that has had one grant. The arguments are Lua expressions too. */
export function newRecord(solo: string, fence: string, gone: string, holders: string): string {
  return String.raw`'${RECORD_MARK}' .. ${solo} .. '\n{"fence":"' .. ${fence} .. '","born":"' .. ${fence}
    .. '","waiting":0,"gone":[' .. ${gone} .. '],"holders":[' .. ${holders} .. ']}'`;
}

/** Holders. `count` keeps a tally on the record, so that admitting many readers stays linear. */
const HOLDERS = `
local function count(r, h)
  local had = r.slots[h.slot] or 0
  r.slots[h.slot] = math.max(had, h.permits)
  r.used = r.used + r.slots[h.slot] - had
  r.limit = math.min(r.limit, h.limit)
  r.modes[not h.shared] = true
end
local function keep(r, wanted)
  local kept = {}
  r.slots, r.modes, r.used, r.limit, r.slot = {}, {}, 0, math.huge, 0
  for _, h in ipairs(r.state.holders) do
    if wanted(h) then
      kept[#kept + 1] = h
      count(r, h)
    else r.dirty, r.moved = true, true end
  end
  r.state.holders = kept
end
local function holder(r, token)
  for _, h in ipairs(r.state.holders) do if h.token == token then return h end end
end
local function earliest(r)
  local due
  for _, h in ipairs(r.state.holders) do due = math.min(due or h.expires, h.expires) end
  return due
end
local function term(h, ttl) return math.min(now + ttl, h.cap or math.huge) end
`;

/**
 * Admission. The smallest limit among the asker and the holders applies, so callers that disagree never exceed
 * anyone's. `reenter` gives the owner's latest hold that covers the ask, and whether the owner holds the key at all.
 */
const ADMISSION = `
local function fits(r, ask)
  return not r.modes[ask.shared or false] and r.used + ask.permits <= math.min(r.limit, ask.limit)
end
local function reenter(r, ask)
  if not ask.owner or ask.reentry == 'wait' then return end
  local via, holds
  for _, h in ipairs(r.state.holders) do
    if h.owner == ask.owner then
      holds = true
      local alike = h.shared == ask.shared and h.permits >= ask.permits and h.limit <= ask.limit
      if ask.reentry ~= 'fail' and (alike or not h.shared and h.limit == 1) then via = h end
    end
  end
  return via, holds
end
local function advance(records)
  local fence = clock
  for _, r in ipairs(records) do fence = math.max(fence, r.state.fence + 1) end
  for _, r in ipairs(records) do r.state.fence = int(fence) end
  return int(fence)
end
local function admit(r, ask, token, fence, via)
  local h = { token = token, fence = fence, since = now, seq = 0, cap = ask.maxHold and now + ask.maxHold }
  for name, value in pairs(ask) do h[name] = value end
  while r.slots[r.slot] do r.slot = r.slot + 1 end
  h.slot, h.expires = via and via.slot or r.slot, term(h, ask.ttl)
  if via then
    local last = 0
    for _, other in ipairs(r.state.holders) do
      if other.owner == ask.owner then
        if ask.reentry == 'extend' then
          other.expires = math.max(other.expires, term(other, ask.ttl))
        end
        last = math.max(last, other.expires)
      end
    end
    if ask.fixed and ask.reentry == 'join' then h.expires = math.min(h.expires, last) end
  end
  table.insert(r.state.holders, h)
  count(r, h)
  r.dirty, r.moved = true, true
  return h
end
local function granted(h)
  return { status = 'granted', fence = h.fence, slot = h.slot, expires = h.expires, final = h.expires == h.cap,
    provisional = h.promised ~= nil and h.expires < term(h, h.ttl) }
end
`;

/**
 * The queue stays text, one waiter a line, and only the lines that matter are parsed. What a long one costs is its
 * copies, so `splice` makes just one at either end. `head` drops the dead.
 */
const QUEUE = String.raw`
local function waiterAt(r, from)
  local _, to, token, alive, ticket = string.find(r.queue, '^\n(%S+) (%d+) (%d+) ', from)
  if not to then return end
  local stop = string.find(r.queue, '\n', to, true) or #r.queue + 1
  return { token = token, alive = tonumber(alive), ticket = ticket, from = from, stop = stop,
    ask = string.sub(r.queue, to + 1, stop - 1) }
end
local function waiter(r, token)
  local from = string.find(r.queue, '\n' .. token .. ' ', 1, true)
  return from and waiterAt(r, from)
end
local function splice(r, from, stop, text, change)
  if from > #r.queue then r.queue = r.queue .. text
  elseif from == 1 and text == '' then r.queue = string.sub(r.queue, stop)
  else r.queue = string.sub(r.queue, 1, from - 1) .. text .. string.sub(r.queue, stop) end
  r.state.waiting, r.dirty = r.state.waiting + change, true
end
local function head(r)
  local w, dead, stop = waiterAt(r, 1), 0
  while w and w.alive <= now do
    dead, stop = dead + 1, w.stop
    w = waiterAt(r, stop)
  end
  if dead == 0 then return w end
  splice(r, 1, stop, '', -dead)
  return waiterAt(r, 1)
end
local function leave(r, token)
  local w = waiter(r, token)
  if w then splice(r, w.from, w.stop, '', -1) end
end
local function id(token) return string.sub(token, 1, ${ID_LENGTH}) end
local function buried(r, token)
  for _, tombstone in ipairs(r.state.gone) do if id(tombstone) == id(token) then return true end end
end
local function bury(r, token)
  if buried(r, token) then return end
  table.insert(r.state.gone, id(token) .. '@' .. int(now))
  if #r.state.gone > ${TOMBSTONES} then table.remove(r.state.gone, 1) end
  r.dirty = true
end
`;

/** Reading and writing. A record outlives its fence on this clock, since a quorum may have pushed that ahead. */
const STORAGE = String.raw`
local function open(name, text)
  local r = { name = name, queue = '', solo = '-', grants = {} }
  r.state = { fence = '0', born = int(clock), waiting = 0, gone = {}, holders = {} }
  if text then
    local _, to, solo = string.find(text, '^(%S+)\n', ${RECORD_MARK.length + 1})
    if not to or string.sub(text, 1, ${RECORD_MARK.length}) ~= '${RECORD_MARK}' then
      error('the key holds a format that this edge-lock does not know', 0)
    end
    local stop = string.find(text, '\n', to + 1, true) or #text + 1
    r.state, r.queue, r.wasSolo = cjson.decode(string.sub(text, to + 1, stop - 1)), string.sub(text, stop), solo
  end
  r.wasDue, r.wasHead = earliest(r), string.match(r.queue, '^\n(%S+)')
  keep(r, function(h) return h.expires > now end)
  return r
end
local function openAll(read)
  local records, texts = {}, read or #KEYS == 1 and { redis.call('GET', KEYS[1]) } or redis.call('MGET', unpack(KEYS))
  for i, name in ipairs(KEYS) do records[i] = open(name, texts[i]) end
  return records
end
local function encode(r) return '${RECORD_MARK}' .. r.solo .. '\n' .. cjson.encode(r.state) .. r.queue end
local function save(r)
  local last = math.max(now + (r.queue == '' and 0 or ${ALIVE}), r.state.fence / 1000)
  for _, h in ipairs(r.state.holders) do last = math.max(last, h.expires) end
  redis.call('SET', r.name, encode(r), 'PX', int(last - now + ${LINGER}))
end
`;

/**
 * Hand-over. `settle` grants the key to waiters from the head, stopping at the caller. Such a grant ends when its
 * waiter would have been found dead, so dead waiters time out together. A waiter on several keys is only told to
 * look, since this script may not touch its other keys.
 *
 * `commit` publishes after saving, so nobody hears of a grant that was not stored. A grant that nobody heard is kept
 * for its waiter's next poll, however short its ttl. The head is told when the lease in its way ends, if that is or
 * was before its next heartbeat.
 */
const HAND_OVER = `
local function settle(r, caller)
  while true do
    local w = head(r)
    if not w or w.token == caller then return end
    local ask = cjson.decode(w.ask)
    local via = reenter(r, ask)
    if not via and not fits(r, ask) then return w, earliest(r) end
    if ask.group then return w, now end
    splice(r, w.from, w.stop, '', -1)
    local h = admit(r, ask, w.token, via and via.fence or advance({ r }), via)
    h.expires = math.min(h.expires, w.alive)
    h.promised = h.expires
    r.grants[h] = w.alive
  end
end
local function wake(token, message)
  return redis.pcall('PUBLISH', '${CHANNEL}' .. id(token), reply(message))
end
local function commit(records, caller)
  for _, r in ipairs(records) do
    r.next, r.due = settle(r, caller)
    if r.dirty then save(r) end
  end
  for _, r in ipairs(records) do
    local unheard
    for h, alive in pairs(r.grants) do
      local listeners = wake(h.token, granted(h))
      if (type(listeners) ~= 'number' or listeners == 0) and h.expires < alive then h.expires, unheard = alive, true end
    end
    if unheard then save(r) end
    local same = r.next and r.next.token == r.wasHead
    if r.due and (r.moved or not same) and math.min(r.due, same and r.wasDue or r.due) < now + ${HEARTBEAT} then
      wake(r.next.token, { status = 'due', due = r.due - now })
    end
  end
end
`;

/** It goes after `BASE`. */
export const RECORD = HOLDERS + ADMISSION + QUEUE + STORAGE + HAND_OVER;
