local Step = require("lock.step")
local Release = require("lock.release")

return Release.run({
  before = function(stands)
    if stands then
      redis.call("SET", Step.keys[1], Step.args[1], "PX", Step.args[2])
    end
    return stands
  end,
})
