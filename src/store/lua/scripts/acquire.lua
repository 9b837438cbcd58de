-- Takes keys, claims a grant that was handed over, or queues. See lock/request.lua for KEYS and ARGV.
--
-- ARGV[2]: the ask. The request: `{ kind, ticket?, maxWaiters?, echo?, fence? }`, where `kind` is
--   try        take the keys, or be refused for good and leave the queue
--   join       take them or queue, at the place of `ticket` if there is one. `echo` asks for a test wake-up
--   heartbeat  the same, from a waiter whose ask has not changed
--   offer      take them, or be refused and leave no trace
--   adopt      the same, with the `fence` that a quorum has agreed on
-- Reply: `{ status }`, which is granted, queued, busy, deadlock, partial or again; or with a step, decided or late.
-- See store/protocol.ts.
local takeUnusedKey = require("fast.unused_key")

local grant = takeUnusedKey()
if grant then
  return grant
end

local heartbeatInCrowd = require("fast.crowd_heartbeat")

local stillQueued = heartbeatInCrowd()
if stillQueued then
  return stillQueued
end

local Acquire = require("lock.acquire")

return Acquire.run({})
