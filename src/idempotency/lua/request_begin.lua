-- The acquire script for an idempotent request: it replays, refuses, or takes the key and notes the attempt.
--
-- The step's key: the stored request. Its argument: the terms. See lib/stored.lua.
-- Verdict: `{ status, response? }`. A grant's outcome: `{ attempt }`.
local Clock = require("redis.lib.clock")
local Reply = require("redis.lib.reply")
local Stored = require("idempotency.lib.stored")
local Acquire = require("lock.lib.acquire")

-- Nothing shows whether a stream without a lease is still flowing. After this long, it is taken to have broken.
local STREAMING = 30000

local head, response = Stored.read()

local function isSameRequest()
  if head.value and Stored.terms.value then
    return head.value == Stored.terms.value
  end
  local fingerprint, content = Stored.terms.fingerprint, Stored.terms.content
  return head.fingerprint == fingerprint
    or head.fingerprint == ""
    or fingerprint == ""
    or content ~= nil and head.content == content
end

-- Once the state is final, nobody else is granted the key. So a holder is the stream's own lease.
local function isFlowing(record)
  if head.leased then
    return record.tally.holders > 0
  end
  return Clock.now <= head.at + STREAMING
end

local function check(records)
  if head.state == "free" then
    return nil
  end
  if not isSameRequest() then
    return { status = "different" }
  end
  if head.state == "streaming" and not isFlowing(records[1]) then
    return { status = "unkept" }
  end
  if head.state ~= "running" then
    return { status = head.state, response = Reply.beside(response) }
  end
end

local function begin()
  head.attempt = head.attempt + 1
  Stored.write("running", head.attempt, "", Stored.terms.running)
end

local function isRunning()
  return head.state == "running" and head.by == Stored.me
end

local function outcome()
  return { attempt = head.attempt }
end

return Acquire.run({ check = check, begin = begin, isRunning = isRunning, outcome = outcome })
