-- The acquire script for an idempotent request: it replays, refuses, or takes the key and notes the attempt.
--
-- The step's key: the stored request. Its argument: the terms. See lib/stored.lua.
-- Verdict: `{ status, response? }`. A grant's outcome: `{ attempt }`.
local Clock = require("redis.lib.clock")
local Reply = require("redis.lib.reply")
local Stored = require("idempotency.lib.stored")
local Acquire = require("lock.lib.acquire")

-- A stream that has not ended after this long is not worth a duplicate's wait.
local STREAMING = 30000

local head, response = Stored.read()

local function check()
  if head.state == "free" then
    return nil
  end
  local fingerprint = Stored.terms.fingerprint
  if head.fingerprint ~= fingerprint and head.fingerprint ~= "" and fingerprint ~= "" then
    return { status = "different" }
  end
  if head.state == "streaming" and Clock.now > head.at + STREAMING then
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
