-- Under overload, callers with a deadline of their own reach the head of the queue just as they give up, so that every
-- hand-over is wasted. `state.waste` is a score: a wasted grant adds two, and any grant takes one off. Three wasted in
-- a row make the key open. An open key is not handed over: the head is told to ask for it, and a caller that has only
-- just come may be first. The score has a ceiling, so a head that stays is passed three times at most.
local Waste = {}

local OPEN = 4
local CEILING = 6

function Waste.isOpen(state)
  return (state.waste or 0) >= OPEN
end

-- After a grant that passes nobody, only a wasted grant opens the key again.
function Waste.noteGrant(state, isInOrder)
  local score = math.min((state.waste or 0) - 1, isInOrder and OPEN - 2 or CEILING)
  state.waste = score > 0 and score or nil
end

-- A head that gives up while callers pass it would have wasted its grant too.
function Waste.noteWithdrawal(state, hadGrant, wasHead)
  if hadGrant or wasHead and (state.waste or 0) >= OPEN - 1 then
    state.waste = math.min((state.waste or 0) + 2, CEILING)
  end
end

return Waste
