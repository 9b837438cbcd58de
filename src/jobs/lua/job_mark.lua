-- The steps of a job that need no lock. See lib/job.lua.
--   enqueue    the envelope is about to be sent
--   withdraw   the send failed. The envelope may be delivered all the same, so it is only sealed
--   touch      its run goes on
--
-- ARGV: when the request was sent; the step; the terms.
-- Reply: `{ status }`, which is ok, duplicate or late.
local isRecent = require("redis.lib.recent")
local Reply = require("redis.lib.reply")
local Job = require("jobs.lib.job")
local Progress = require("jobs.lib.progress")
local Unique = require("jobs.lib.unique")
local Order = require("jobs.lib.order")

Job.open(KEYS, ARGV[2], ARGV[3])

local status = "ok"
if not isRecent(tonumber(ARGV[1])) then
  status = "late"
elseif Job.step == "touch" then
  Unique.prolong(0)
elseif Job.step == "withdraw" then
  Progress.seal()
  Unique.clear()
  Order.remove(Job.terms.id)
elseif redis.call("EXISTS", Job.key("progress")) == 0 and Unique.mark() then
  Order.add()
else
  Progress.seal()
  status = "duplicate"
end
return Reply.encode({ status = status })
