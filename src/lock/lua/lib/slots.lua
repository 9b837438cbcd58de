-- A new holder takes the lowest free slot. No more slots than permits are in use, so it is below the limit.
local Index = require("lock.crowd.index")

local Slots = {}

local LAST_SLOT = 1e9

function Slots.isUsed(record, slot)
  return record.bySlot[slot] ~= nil and #record.bySlot[slot] > 0
end

local function lowest(vacancies, storedOnly)
  local best
  for _, vacancy in ipairs(vacancies) do
    local usable = vacancy.first <= vacancy.last and (vacancy.member or not storedOnly)
    if usable and (not best or vacancy.first < best.first) then
      best = vacancy
    end
  end
  return best
end

local function takeFromCrowd(record)
  local crowd = record.crowd
  -- While slot 0 or a stored vacancy is in memory, none that is still in Redis can be lower.
  local best = lowest(crowd.vacancies)
  if not (best and best.first == 0 or lowest(crowd.vacancies, true)) then
    for _, member in ipairs((Index.page(record.indexKey, Index.VACANT, crowd.vacancyCount, crowd.vacancyCount + 1))) do
      local first, last = string.match(member, "(%d+):(%d+)")
      table.insert(crowd.vacancies, { first = tonumber(first), last = tonumber(last), member = member })
      crowd.vacancyCount = crowd.vacancyCount + 1
    end
  end
  local vacancy = lowest(crowd.vacancies)
  vacancy.first = vacancy.first + 1
  return vacancy.first - 1
end

function Slots.take(record)
  if record.crowd then
    return takeFromCrowd(record)
  end
  local slot = 0
  while Slots.isUsed(record, slot) do
    slot = slot + 1
  end
  return slot
end

function Slots.free(record, slot)
  if record.crowd then
    table.insert(record.crowd.vacancies, { first = slot, last = slot })
  end
end

-- The runs of free slots in a record that is in memory whole.
function Slots.vacancies(record)
  local used = { LAST_SLOT }
  for _, holder in ipairs(record.holders) do
    table.insert(used, holder.slot)
  end
  table.sort(used)
  local vacancies = {}
  for position, slot in ipairs(used) do
    table.insert(vacancies, { first = (used[position - 1] or -1) + 1, last = slot - 1 })
  end
  return vacancies
end

return Slots
