-- The release script for a job: it records how the run ended. See lib/job.lua.
--
-- The step is "finish" for a job that has ended for good, or "defer" for one that comes back after `delay`: as its
-- next attempt if there are `nextArgs`, and as the same one if not. A run that `wasLost` stays counted.
local Clock = require("redis.lib.clock")
local Request = require("lock.lib.request")
local Tombstones = require("lock.lib.tombstones")
local Step = require("lock.lib.step")
local Release = require("lock.lib.release")
local Job = require("jobs.lib.job")
local Progress = require("jobs.lib.progress")
local Unique = require("jobs.lib.unique")
local Pace = require("jobs.lib.pace")
local Order = require("jobs.lib.order")

Job.open(Step.keys, Step.args[1], Step.args[2])

local me = Tombstones.idOf(Request.token)

local function finish(progress)
  if not progress.isDone then
    Progress.finish()
  end
  Unique.clear()
  Order.remove(Job.terms.id)
end

-- The progress is written last, so a script that is killed before it can be run again.
local function defer(progress)
  local terms = Job.terms
  Unique.prolong(terms.delay)
  Order.expectAfter(terms.delay)
  progress.runner = nil
  progress.runs = terms.wasLost and progress.runs or nil
  if terms.nextArgs then
    progress = { attempt = terms.attempt + 1, args = terms.nextArgs, at = Clock.now + terms.delay }
  end
  Progress.save(progress, terms.delay)
end

local function before(stands, holder)
  local progress = Progress.read()
  if Progress.outdated(progress) then
    return
  end
  if stands then
    Pace.noteRun(Clock.now - holder.since)
  end
  if Job.step == "finish" then
    finish(progress)
  elseif progress.runner == me then
    defer(progress)
  end
end

return Release.run({ before = before })
