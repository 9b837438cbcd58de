-- What became of one envelope. The key holds "done"; or "sealed", which only stops a late copy of the enqueue; or
-- `{ attempt, args?, at?, runs?, runner? }`. `attempt`, `args` and `at` are the next retry, which a queue
-- that redelivers the first body cannot tell us. `runs` counts the runs that began and never ended; `runner` is the
-- last.
local Clock = require("redis.lib.clock")
local integer = require("redis.lib.integer")
local Job = require("jobs.lib.job")

local Progress = {}

local DAY = 86400000
local SEAL_LIFE = "60000"

function Progress.read()
  local text = redis.call("GET", Job.key("progress"))
  if text == "done" then
    return { isDone = true }
  end
  return text and text ~= "sealed" and cjson.decode(text) or { attempt = 0 }
end

-- The caller of `run` may give one id to different arguments. The first to start keeps the plain id, which is all that
-- an earlier release knows, and the others have ids of their own.
function Progress.isAnothersId()
  if not Job.terms.argsHash then
    return false
  end
  local texts = redis.call("MGET", Job.key("firstArgs"), Job.key("ownProgress"))
  return texts[2] or texts[1] and texts[1] ~= Job.terms.argsHash
end

local function write(text, life)
  if Job.terms.argsHash then
    redis.call("SET", Job.key("firstArgs"), Job.terms.argsHash, "PX", integer(life))
  end
  redis.call("SET", Job.key("progress"), text, "PX", integer(life))
end

-- The envelope is expected again after `delay`.
function Progress.save(progress, delay)
  write(cjson.encode(progress), delay + math.max(Job.terms.remember, DAY))
end

function Progress.finish()
  write("done", Job.terms.remember)
end

function Progress.seal()
  redis.call("SET", Job.key("progress"), "sealed", "NX", "PX", SEAL_LIFE)
end

-- The verdict on a request from an attempt that is over. Such a request changes nothing.
function Progress.outdated(progress)
  if not progress.isDone and progress.attempt > Job.terms.attempt then
    return { status = "stale", attempt = progress.attempt, args = progress.args, retryAfter = progress.at - Clock.now }
  end
end

return Progress
