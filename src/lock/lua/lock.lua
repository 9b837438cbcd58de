-- Acquires, renews or releases, by the request's `kind`. They are one script because they share most of their text, and
-- so that a lease's first request loads all that it will need. Each part is defined only if the script gets that far.
--
-- lib/request.lua gives KEYS and ARGV. lib/acquire.lua, lib/renew.lua and lib/release.lua give the replies.
local Request = require("lock.lib.request")

local releaseAlone = require("lock.fast.lone_release")

local released = not Request.kind and releaseAlone()
if released then
  return released
end

local takeUnusedKey = require("lock.fast.unused_key")

local grant = takeUnusedKey()
if grant then
  return grant
end

local heartbeat = require("lock.fast.heartbeat")

local stillQueued = heartbeat()
if stillQueued then
  return stillQueued
end

local Release = require("lock.lib.release")

if not Request.kind then
  return Release.run({})
end

local renew = require("lock.lib.renew")

if Request.kind == "prolong" or Request.kind == "set" or Request.kind == "resume" then
  return renew()
end

local Acquire = require("lock.lib.acquire")

return Acquire.run({})
