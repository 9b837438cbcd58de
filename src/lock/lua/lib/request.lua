-- What every lock script is given.
--
-- KEYS: the record of each lock; then the entries of each; then the index of each; then a step's keys.
-- ARGV: the caller's token; a value that the script names; the request as JSON; then a step's arguments.
-- Each request has `locks` (how many), `sent` (the caller's estimate of the store's clock, which errs early) and
-- `seen` (the latest reading of that clock that the caller has had).
local Request = cjson.decode(ARGV[3])

Request.token = ARGV[1]

-- The stored text of each record, or false.
if Request.locks == 1 then
  Request.texts = { redis.call("GET", KEYS[1]) }
else
  Request.texts = redis.call("MGET", unpack(KEYS, 1, Request.locks))
end

return Request
