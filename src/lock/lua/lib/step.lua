-- The keys and arguments of a step: work that a caller adds to the acquire or release script, to save a request.
local Request = require("lock.lib.request")

local Step = {}

Step.keys = { unpack(KEYS, 3 * Request.locks + 1) }
Step.args = { unpack(ARGV, 4) }

return Step
