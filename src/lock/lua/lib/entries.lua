-- The holders and waiters of a record that this script has in memory: all of a small record, and the few of a
-- crowd that it has asked for. A waiter has a `ticket`, and a holder has none.
local Entries = {}

-- A holder in its cooldown has no token.
function Entries.idOf(entry)
  return entry.token or entry.id
end

-- A waiter's terms stay JSON until they are needed.
function Entries.askOf(waiter)
  waiter.ask = waiter.ask or cjson.decode(waiter.askText)
  return waiter.ask
end

local function removeFrom(list, entry)
  for position, other in ipairs(list) do
    if other == entry then
      return table.remove(list, position)
    end
  end
end

function Entries.put(record, entry)
  record.byId[Entries.idOf(entry)] = entry
  if entry.ticket then
    -- Tickets have equal lengths, so text order is their order.
    local position = #record.waiters + 1
    while position > 1 and record.waiters[position - 1].ticket > entry.ticket do
      position = position - 1
    end
    table.insert(record.waiters, position, entry)
  else
    table.insert(record.holders, entry)
    record.bySlot[entry.slot] = record.bySlot[entry.slot] or {}
    table.insert(record.bySlot[entry.slot], entry)
  end
end

-- Notes that the entry has to be written, or deleted.
function Entries.touch(record, entry)
  record.touched[Entries.idOf(entry)] = true
  record.changed = true
end

function Entries.drop(record, entry)
  record.byId[Entries.idOf(entry)] = nil
  if entry.ticket then
    removeFrom(record.waiters, entry)
  else
    removeFrom(record.holders, entry)
    removeFrom(record.bySlot[entry.slot], entry)
  end
  Entries.touch(record, entry)
end

return Entries
