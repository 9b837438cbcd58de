-- A holder's term: how long the store keeps its lease.
--
-- A term is provisional while the holder may not know of it, or may be gone. It is then short, and `promised` is
-- the part of it that may have been announced. The holder's next request confirms it.
local Clock = require("redis.lib.clock")
local Limits = require("lock.lib.limits")
local Holders = require("lock.lib.holders")

local Term = {}

-- The end of the term that the holder may believe in.
function Term.announced(holder)
  return holder.promised or holder.expires or 0
end

-- The only function that writes a term. It never shortens one that was announced, unless the holder has
-- `withdrawn` its belief in that one. `term` is `{ ends, provisional?, keptUntil?, withdrawn? }`.
function Term.write(record, holder, term)
  local announced = term.withdrawn and 0 or Term.announced(holder)
  local ends = math.max(announced, math.min(term.ends, holder.cap or math.huge))
  holder.expires = math.max(ends, term.keptUntil or 0)
  holder.promised = term.provisional and ends or nil
  Holders.update(record, holder)
end

local function otherLeases(record, holder)
  local others = {}
  for _, other in ipairs((Holders.ofOwner(record, holder.owner))) do
    if other ~= holder then
      table.insert(others, other)
    end
  end
  return others
end

-- When a full term would end if it began now. A lease that joined, and will not be renewed, ends with the others.
function Term.fullEnd(record, holder)
  local ends = math.min(Clock.now + holder.ttl, holder.cap or math.huge)
  if holder.joined and holder.fixed and holder.reentry == "join" then
    local last
    for _, other in ipairs(otherLeases(record, holder)) do
      last = math.max(last or 0, Term.announced(other))
    end
    ends = math.min(ends, last and last > Clock.now and last or ends)
  end
  return ends
end

-- Gives the holder a full term, if its request is `trusted` or a late copy could do little harm with one.
-- Gives the owner's other leases that this extended.
function Term.grant(record, holder, trusted)
  local ends = Term.fullEnd(record, holder)
  if not trusted and ends > Clock.now + Limits.HARMLESS_TTL then
    Term.write(record, holder, { ends = Clock.now + Limits.ALIVE, provisional = true })
    return {}
  end
  Term.write(record, holder, { ends = ends })
  local extended = holder.joined and holder.reentry == "extend" and otherLeases(record, holder) or {}
  local othersEnd = trusted and Clock.now + holder.ttl or ends
  for _, other in ipairs(extended) do
    Term.write(record, other, { ends = othersEnd, provisional = other.promised, keptUntil = other.expires })
  end
  return extended
end

-- The shortest term of a lease on several keys, as a reply gives it. Its `parts` are a `{ record, holder }` for each.
function Term.describe(parts)
  local described = { expires = math.huge }
  for _, part in ipairs(parts) do
    local announced = Term.announced(part.holder)
    if announced < described.expires then
      described.expires = announced
      described.final = announced == part.holder.cap or nil
    end
    if part.holder.promised and announced < Term.fullEnd(part.record, part.holder) then
      described.provisional = true
    end
  end
  return described
end

return Term
