-- Ends every lease and cooldown on one key, or one holder's, and hands it on. See lib/request.lua for KEYS and ARGV.
--
-- The request: `{ fence?, cursor? }`. A crowd is searched for the holder with that `fence` a page at a time.
-- Without a fence, a late copy must not strike a later holder. So the request must be recent, and its ARGV[2] must be
-- the token of the last forced release that the record remembers, or "". A caller that is there can correct either.
-- Reply: `{ status: "late" }`, or `{ held?, ended, again?, last?, cursor? }`. `ended` describes a batch of the holders
-- that this script ended. With `again`, the caller sends the request again, with that `last` and `cursor`.
local Clock = require("redis.lib.clock")
local integer = require("redis.lib.integer")
local isRecent = require("redis.lib.recent")
local Reply = require("redis.lib.reply")
local Request = require("lock.lib.request")
local Tombstones = require("lock.lib.tombstones")
local Fence = require("lock.lib.fence")
local Reader = require("lock.crowd.reader")
local Index = require("lock.crowd.index")
local Holders = require("lock.lib.holders")
local Record = require("lock.lib.record")
local HandOver = require("lock.lib.hand_over")

local SHOWN = { "fence", "slot", "since", "expires", "permits", "shared", "owner", "label", "cooling" }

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

-- An owner's leases share a slot, and are one holder.
local function endSlotOf(holder)
  Reader.loadFamily(record, Index.familyOf(holder))
  for _, lease in ipairs({ unpack(record.bySlot[holder.slot]) }) do
    noteEnded(lease)
    Holders.remove(record, lease)
    -- Its own release then finds that it had lost the key.
    state.born = integer(math.max(state.born, lease.fence + (lease.spareFences or 0) + 1))
  end
end

local function endOne()
  -- The call's tombstone tells a resent request that it has ended the holder already.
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
    -- A caller that has not seen our clock dates its request by its own. If that is ahead, a late copy looks recent.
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
