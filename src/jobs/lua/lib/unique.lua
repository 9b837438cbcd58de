-- The `unique` marker holds the id of the envelope that is alive. Only that envelope prolongs or clears it.
local integer = require("redis.lib.integer")
local Job = require("jobs.lib.job")

local Unique = {}

local function isMine()
  return Job.terms.unique and redis.call("GET", Job.key("unique")) == Job.terms.id
end

-- Says whether the envelope may be sent.
function Unique.mark()
  return not Job.terms.unique
    or redis.call("SET", Job.key("unique"), Job.terms.id, "NX", "PX", integer(Job.terms.uniqueFor))
    or isMine()
end

-- The envelope will be heard from after `delay`.
function Unique.prolong(delay)
  if isMine() then
    redis.call("PEXPIRE", Job.key("unique"), integer(delay + Job.terms.uniqueFor))
  end
end

function Unique.clear()
  if isMine() then
    redis.call("DEL", Job.key("unique"))
  end
end

function Unique.start()
  if Job.terms.unique == "until-start" then
    Unique.clear()
  else
    Unique.prolong(0)
  end
end

return Unique
