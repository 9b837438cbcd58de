-- A waiter's look at a value that is being computed. It writes nothing, and is two billed commands.
--
-- KEYS: those of lib/cache.lua; the lock's record. ARGV: `{ known, rejected?, awaited? }`.
-- Reply: `{ news }`, or `{ mustWait }`, which may be true although the lease has expired.
local Beside = require("redis.lib.beside")
local Cache = require("once.lib.cache")

local texts = redis.call("MGET", KEYS[1], KEYS[2], KEYS[4])
local cache = Cache.open(KEYS, texts)
local caller = cjson.decode(ARGV[1])

-- The replies have the form of redis/lua/lib/reply.lua, which would cost a third command to read the clock.
local news = Cache.news(cache, caller)
if news then
  news.text = Beside.add(news.text)
  return Beside.join(cjson.encode({ edgeLock = 1, news = news }))
end
local isTaken = texts[3] and string.find(texts[3], '"token":', 1, true) ~= nil
return cjson.encode({ edgeLock = 1, mustWait = isTaken and not Cache.hasAwaitedFailed(cache, caller) })
