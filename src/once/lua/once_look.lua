-- A waiter's look at a value that is being computed. It writes nothing, and is two billed commands.
--
-- KEYS: those of lib/cache.lua; the lock's record. ARGV: `{ known, rejected? }`.
-- Reply: `{ news?, isTaken }`. `isTaken` may be true of a lease that has expired.
local Cache = require("once.lib.cache")

local texts = redis.call("MGET", KEYS[1], KEYS[2], KEYS[4])
local news = Cache.news(Cache.open(KEYS, texts), cjson.decode(ARGV[1]))
local isTaken = texts[3] and string.find(texts[3], '"token":', 1, true) ~= nil
return cjson.encode({ edgeLock = 1, news = news, isTaken = isTaken })
