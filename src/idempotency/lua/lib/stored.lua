-- What is stored for an idempotency key: the mark, a line of JSON, and for a state of "done", the response.
-- The JSON is `{ state, fingerprint, content?, value?, attempt, by, at, leased? }`. ../../fingerprint.ts explains the
-- three hashes. `by` is the lease that wrote it. `leased` says that this lease lasts as long as the stream, which
-- earlier versions' did not. `state` is
--   running    a handler has begun. It may have crashed since
--   free       it ended with a response that was not final
--   streaming  its response is final, and still on its way
--   unkept     its response is final, and could not be kept
--   done       its response is final, and kept
local Clock = require("redis.lib.clock")
local integer = require("redis.lib.integer")
local Request = require("lock.lib.request")
local Tombstones = require("lock.lib.tombstones")
local Step = require("lock.lib.step")

local MARK = "edge-lock/1 "

local Stored = {}

-- The hashes, `channel`, and how long an ending and a beginning are kept: `keep` and `running`.
Stored.terms = cjson.decode(Step.args[1])
Stored.me = Tombstones.idOf(Request.token)

-- Gives the JSON and the response.
function Stored.read()
  local text = redis.call("GET", Step.keys[1])
  if not text then
    return { state = "free", attempt = 0 }
  end
  local headEnd = string.find(text, "\n", 1, true)
  if not headEnd or string.sub(text, 1, #MARK) ~= MARK then
    error("the key holds a format that this edge-lock does not know", 0)
  end
  return cjson.decode(string.sub(text, #MARK + 1, headEnd - 1)), string.sub(text, headEnd + 1)
end

function Stored.write(state, attempt, response, life)
  local head = {
    state = state,
    fingerprint = Stored.terms.fingerprint,
    content = Stored.terms.content,
    value = Stored.terms.value,
    attempt = attempt,
    by = Stored.me,
    at = Clock.now,
    leased = state == "streaming" or nil,
  }
  redis.call("SET", Step.keys[1], MARK .. cjson.encode(head) .. "\n" .. response, "PX", integer(life))
end

return Stored
