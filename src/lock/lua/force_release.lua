-- Ends every lease and cooldown on one key, and hands it on. See lock/lua/lib/request.lua for KEYS and ARGV.
--
-- A late copy must not strike a later holder. So the request must be recent, and its ARGV[2] must be the token of
-- the last forced release that the record remembers, or "". A caller that is still there can correct either.
-- Reply: `{ held }`; or `{ again: true, late?, last }`, also while a crowd's holders are being removed.
local isRecent = require("redis.lib.recent")
local Reply = require("redis.lib.reply")
local Request = require("lock.lib.request")
local Fence = require("lock.lib.fence")
local Holders = require("lock.lib.holders")
local Record = require("lock.lib.record")
local commit = require("lock.lib.commit")

local record = Record.open(1)
local state = record.state

if state.forced ~= Request.token then
  if not isRecent(Request.sent) or (state.forced or "") ~= ARGV[2] then
    return Reply.encode({ again = true, late = not isRecent(Request.sent), last = state.forced or "" })
  end
  state.forced = Request.token
  state.forcedNobody = record.tally.holders == 0 or nil
  record.changed = true
  if record.tally.holders > 0 then
    state.born = Fence.next({ record })
    state.evicting = true
    Holders.prune(record)
  end
end
commit({ record })
return Reply.encode({ held = not state.forcedNobody, again = state.evicting, last = ARGV[2] })
