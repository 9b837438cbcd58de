// The scripts for a lease that has been granted.
import { DAY } from "../../time.ts";
import { ID_LENGTH, RECORD_MARK, REPLY_MARK } from "../names.ts";
import { BASE } from "./base.ts";
import { LINGER, newRecord, RECORD } from "./record.ts";

/**
 * Renews a lease on all of its keys or none. It never adds a holder, so nothing that has ended comes back.
 * Only the newest renewal may shorten a lease, and none from before that one (`cut`) lengthens it again. A resume
 * has no `seq`, and is given one past any that the earlier holder may still have in flight.
 *
 * KEYS: the records. ARGV: token; fence, or 0 for any; `{ ttl, seq?, exact }`.
 * Reply: `{ held: false }`, or `{ held: true, expires, final, seq, alone }`.
 */
export const RENEW = BASE + RECORD + `
local token, renewal, records = ARGV[1], cjson.decode(ARGV[3]), openAll()
for _, r in ipairs(records) do
  r.mine = holder(r, token)
  if not r.mine or ARGV[2] ~= '0' and r.mine.fence ~= ARGV[2] then return reply({ held = false }) end
end
local first
for _, r in ipairs(records) do
  local h = r.mine
  local seq = renewal.seq or math.max(h.seq + 1, now)
  local exact = renewal.exact and seq > h.seq
  if seq > (h.cut or 0) then
    h.expires = math.max(term(h, renewal.ttl), exact and 0 or h.promised or h.expires)
    h.seq, h.cut, h.promised, r.dirty, r.moved = math.max(h.seq, seq), exact and seq or h.cut, nil, true, true
  end
  if r.wasSolo == token then r.solo = token end
  if not first or h.expires < first.expires then first = h end
end
commit(records)
return reply({ held = true, expires = first.expires, final = first.expires == first.cap, seq = first.seq,
  alone = records[1].solo == token })
`;

/**
 * A lease that was alone swaps in the idle record, and sees from the old one whether that was right. If not, the old
 * one goes back before anything else can fail, with time enough for any lease until `save` sets the true expiry.
 */
export const SWAP = String.raw`
local swapped
if ARGV[4] ~= '' then
  local tombstone = '"' .. string.sub(ARGV[1], 1, ${ID_LENGTH}) .. '@' .. string.sub(ARGV[2], 1, -4) .. '"'
  local idle = ARGV[4] == 'new' and ${newRecord("'-'", "ARGV[2]", "tombstone", "''")} or ARGV[4]
  swapped = redis.call('SET', KEYS[1], idle, 'PX', '${LINGER}', 'GET')
  local solo = '${RECORD_MARK}' .. ARGV[1] .. '\n'
  if swapped and string.sub(swapped, 1, #solo) == solo then return '{"${REPLY_MARK}":1,"held":true}' end
  if swapped then redis.call('SET', KEYS[1], swapped, 'PX', '${8 * DAY}') else redis.call('DEL', KEYS[1]) end
end
`;

/**
 * Ends a lease or a wait, and hands the keys on. A lease that is missing from a record older than its fence was
 * ended by an earlier copy of this request, or expired, which its holder knows from its own clock. Lost data and a
 * forced release both make the record younger.
 *
 * KEYS: the records. ARGV: token; fence, or 0 for a wait; cooldown; the idle record, "new" if the lease made the
 * record, or "". Reply: `{ held }`.
 */
export const RELEASE = SWAP + BASE + RECORD + `
local token, cooldown, held = ARGV[1], tonumber(ARGV[3]), true
local records = openAll(swapped and { swapped })
for _, r in ipairs(records) do
  local mine = holder(r, token)
  held = held and (mine ~= nil or tonumber(r.state.born) <= tonumber(ARGV[2]))
  if mine and cooldown > 0 then
    mine.token, mine.owner, mine.cooling, mine.expires, r.moved = nil, nil, true, now + cooldown, true
  elseif mine then keep(r, function(h) return h ~= mine end)
  else leave(r, token) end
  bury(r, token)
  r.dirty = true
end
commit(records)
return reply({ held = held })
`;

/**
 * Ends every lease and cooldown on a key, and hands it on. The request's own token is remembered, so that a resent
 * copy does not strike the next holder.
 *
 * KEYS: the record. ARGV: a token for this request. Reply: `{ held }`.
 */
export const FORCE_RELEASE = BASE + RECORD + `
local records = openAll()
local r = records[1]
if r.state.forced == ARGV[1] or buried(r, ARGV[1]) then return reply({ held = r.state.forced == ARGV[1] }) end
local held = #r.state.holders > 0
if held then
  keep(r, function() return false end)
  r.state.born, r.state.forced = advance(records), ARGV[1]
end
bury(r, ARGV[1])
commit(records)
return reply({ held = held })
`;
