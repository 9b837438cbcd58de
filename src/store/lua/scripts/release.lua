-- Ends a lease or a wait, and hands the keys on. See lock/request.lua for KEYS and ARGV.
--
-- ARGV[2]: the lease's fence, or 0 for a wait. The request: `{ cooldown?, held?, keepsLease? }`.
-- With `keepsLease`, only a step runs. With `held`, only that many of the locks
-- are the lease's, and the others are the rest of its pool.
-- Reply: `{ held }`, which is false if the lease had been taken away.
local releaseAlone = require("fast.lone_release")

local released = releaseAlone()
if released then
  return released
end

local Release = require("lock.release")

return Release.run({})
