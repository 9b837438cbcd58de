-- Lets a call start, or tells it when its turn is.
--
-- A new call waits in line 1, and asks again at its turn. If a pause, a settled cost or a late caller has taken its
-- room by then, it moves to the next line with a new turn. Nobody passes a higher line, so those who come due after it
-- follow it there, in their order.
--
-- KEYS: the record. ARGV: when the request was sent; `{ windows, wait, early, place?, onlyQueues? }`, where each window
-- is `{ name, per, limit, cost }`, and a call with a place may be let in up to `early` ahead of its time.
-- Reply: an `Answer` of throttle/call.ts, or `{ status = "late" }`.
local Clock = require("redis.lib.clock")
local isRecent = require("redis.lib.recent")
local Reply = require("redis.lib.reply")
local Timeline = require("throttle.lib.timeline")
local Record = require("throttle.lib.record")

local TOP_LINE = 8
-- A turn is up to this much after there is room, and after the turn before it, to allow for the network's jitter.
local MARGIN = 20
local GAP = 25
-- Fractions that add up to a limit can exceed it by a rounding error.
local ROUNDING = 1e-9

local call = cjson.decode(ARGV[2])
local place = call.place or { line = 0, time = 0 }
local startsBy = Clock.now + (call.place and call.early or 0)

if not isRecent(tonumber(ARGV[1])) then
  return Reply.encode({ status = "late" })
elseif place.time > startsBy then
  return Reply.encode({ status = "wait", place = place })
end

local record = Record.read(KEYS[1])
local isPaused = record.pausedUntil > Clock.now
for _, window in ipairs(call.windows) do
  Timeline.change(Record.timelineOf(record, window.name, place), place.time, -1, -window.cost)
  record.windows[window.name] = record.windows[window.name] or { per = window.per, started = {}, lines = {} }
end

-- When a window has room for the call, after those in `firstLine` and above. Also the last of their turns, and the
-- margin to leave. That of a long line covers its buckets, which end at other times than those of `started` will.
-- Last, the gap to leave: in proportion to the cost of this call or the one before, so that gaps never use up the rate.
local function roomIn(window, firstLine)
  local stored = record.windows[window.name]
  local slot = window.per / Timeline.SLOTS
  local sum, room, lastTurn, margin = window.cost, 0, 0, math.min(slot, MARGIN)
  local cost = window.cost
  local function count(timeline)
    local overAt
    sum, overAt = Timeline.total(timeline, sum, window.limit + ROUNDING)
    room = overAt and overAt + window.per or room
  end
  for line = firstLine, #stored.lines do
    local timeline = stored.lines[line]
    count(timeline)
    if Timeline.endOf(timeline) > lastTurn then
      lastTurn, cost = Timeline.endOf(timeline), math.max(window.cost, Timeline.lastCost(timeline))
    end
    margin = #timeline >= Timeline.FEW and slot or margin
  end
  -- Those whose turns a pause has overtaken need whole windows after it.
  local windowsAhead = isPaused and math.max(math.ceil(sum / window.limit) - 1, 0) or 0
  count(stored.started)
  -- A turn that nobody came for can be older than later starts, and must not hide them.
  local _, fullAt = Timeline.total(stored.started, window.cost, window.limit + ROUNDING)
  room = math.max(room, fullAt and fullAt + window.per or 0)
  local gap = window.per * cost / window.limit / 8
  return math.max(room, record.pausedUntil + windowsAhead * window.per), lastTurn, margin, gap
end

-- The first time at which the call could start, and the turn to give it if it has to wait for that.
local function plan(firstLine)
  local due, turn, gap = math.max(Clock.now, place.time), 0, GAP
  local lastTurn = record.latest and record.latest.line >= firstLine and record.latest.time or 0
  for _, window in ipairs(call.windows) do
    local room, last, margin, longestGap = roomIn(window, firstLine)
    due, lastTurn = math.max(due, room), math.max(lastTurn, last)
    -- Higher lines leave less margin, so that they catch up with the plan and empty.
    turn = math.max(turn, room + margin / firstLine)
    gap = math.min(gap, longestGap)
  end
  due = math.max(due, lastTurn + (call.place and math.floor(gap) or 0))
  return due, math.floor(math.max(due, turn, lastTurn + gap))
end

local function start(at)
  -- A call that is let in ahead of time, or a clock that steps back, can leave a timeline's end in the future.
  local time = at
  for _, window in ipairs(call.windows) do
    time = math.max(time, Timeline.endOf(record.windows[window.name].started))
  end
  for _, window in ipairs(call.windows) do
    Timeline.add(record.windows[window.name].started, time, window.cost, window.per)
  end
  record.latest = at > Clock.now and { line = place.line, time = at } or nil
  return { status = "start", place = { time = time }, startsIn = at - Clock.now }
end

-- The reply says how many are ahead, by which a caller judges whether to keep its permit.
local function queue(line, turn)
  local ahead = 0
  for _, timeline in ipairs({ unpack(record.windows[call.windows[1].name].lines, line) }) do
    ahead = ahead + Timeline.calls(timeline)
  end
  for _, window in ipairs(call.windows) do
    local lines = record.windows[window.name].lines
    for missing = #lines + 1, line do
      lines[missing] = {}
    end
    Timeline.add(lines[line], turn, window.cost, window.per)
  end
  return { status = "wait", place = { line = line, time = turn }, ahead = ahead, isPaused = isPaused }
end

local function decide()
  local due, turn = plan(place.line + 1)
  if due <= startsBy then
    return call.onlyQueues and queue(1, due) or start(due)
  elseif place.line == TOP_LINE then
    due, turn = plan(TOP_LINE)
  end
  if due > Clock.now + call.wait then
    return { status = "busy", retryAfter = due - Clock.now }
  end
  return queue(math.min(place.line + 1, TOP_LINE), turn)
end

local answer = decide()
if call.place or answer.status ~= "busy" then
  Record.save(KEYS[1], record)
end
return Reply.encode(answer)
