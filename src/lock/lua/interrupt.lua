-- Interrupts the holders and waiters of one key. See lib/request.lua for KEYS and ARGV, and lib/interruptions.lua.
--
-- The step's key: a marker for this call. Its argument: `{ reason?, fence?, upTo?, cursor }`. With `fence`, only that
-- holder is interrupted. `upTo` and `cursor` are those of the last reply.
-- Reply: `{ asked, upTo, cursor? }`. With a `cursor`, the caller sends the request again.
local Clock = require("redis.lib.clock")
local Reply = require("redis.lib.reply")
local Request = require("lock.lib.request")
local Step = require("lock.lib.step")
local Reader = require("lock.crowd.reader")
local Record = require("lock.lib.record")
local Interruptions = require("lock.lib.interruptions")
local HandOver = require("lock.lib.hand_over")

-- A request that took longer may be of a call that has failed, and a later caller may have come since. So it only
-- learns who is there, and acts if its caller sends it again.
local PROMPT = 250
local MARKER_LIFE = "60000"

local call = cjson.decode(Step.args[1])
local record = Record.open(1)

local function interruptHolder(upTo)
  local asked = false
  for _, holder in ipairs(record.holders) do
    -- An owner's later lease may share the fence.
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
-- The marker is written first, so that a copy, or a rerun after a kill, strikes the same callers.
redis.call("SET", Step.keys[1], cjson.encode(answer), "PX", MARKER_LIFE)
HandOver.commit({ record })
answer.cursor = cursor
return Reply.encode(answer)
