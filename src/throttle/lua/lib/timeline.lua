-- Calls in order of time, as a list of buckets `{ from, to, calls, cost }`. A bucket's calls all count as if they came
-- at its end, which can only make others wait longer. Merging keeps the list to about FEW + SLOTS + OLD buckets.
local Timeline = {}

-- Up to this many buckets, each has a millisecond of its own. Further ones span up to a window's length over SLOTS.
Timeline.FEW = 16
Timeline.SLOTS = 50
-- How many are kept of those over a window before the end. They matter only once the calls after them have aborted.
local OLD = 10

function Timeline.endOf(timeline)
  return #timeline > 0 and timeline[#timeline][2] or 0
end

-- The mean cost of the calls in the last bucket.
function Timeline.lastCost(timeline)
  return timeline[#timeline][4] / timeline[#timeline][3]
end

function Timeline.calls(timeline)
  local calls = 0
  for _, bucket in ipairs(timeline) do
    calls = calls + bucket[3]
  end
  return calls
end

-- Merges the two old neighbours whose calls that puts off least, in proportion to their wait.
local function mergeOld(timeline, before, per)
  local origin, best, least = timeline[1][1] - per, nil, math.huge
  for position = 2, #timeline do
    local stretch = (timeline[position][2] - origin) / (timeline[position - 1][1] - origin)
    if timeline[position][2] < before and stretch < least then
      best, least = position - 1, stretch
    end
  end
  local first = table.remove(timeline, best)
  local second = timeline[best]
  timeline[best] = { first[1], second[2], first[3] + second[3], first[4] + second[4] }
end

-- `time` is not before the timeline's end. No two buckets share a millisecond, so a call's time names its bucket.
function Timeline.add(timeline, time, cost, per)
  local last = timeline[#timeline]
  if last and (time <= last[2] or #timeline >= Timeline.FEW and time - last[1] <= per / Timeline.SLOTS) then
    last[2], last[3], last[4] = time, last[3] + 1, last[4] + cost
  else
    table.insert(timeline, { time, time, 1, cost })
  end
  if #timeline > Timeline.FEW and timeline[OLD + 1][2] < time - per then
    mergeOld(timeline, time - per, per)
  end
end

-- Changes the bucket that has `time`, if it is still there.
function Timeline.change(timeline, time, calls, cost)
  for position, bucket in ipairs(timeline) do
    if bucket[1] <= time and time <= bucket[2] then
      bucket[3], bucket[4] = bucket[3] + calls, math.max(bucket[4] + cost, 0)
      return bucket[3] == 0 and table.remove(timeline, position)
    end
  end
end

function Timeline.dropUpTo(timeline, time)
  while timeline[1] and timeline[1][2] <= time do
    table.remove(timeline, 1)
  end
end

-- Adds the costs to `sum`, latest first. Gives that, and the end of the bucket that took it over `limit`, if one did.
function Timeline.total(timeline, sum, limit)
  local overAt
  for position = #timeline, 1, -1 do
    local bucket = timeline[position]
    overAt = sum <= limit and sum + bucket[4] > limit and bucket[2] or overAt
    sum = sum + bucket[4]
  end
  return sum, overAt
end

return Timeline
