-- How the two forms of a record begin. docs/architecture.md gives the formats.
local Formats = {
  SMALL = "edge-lock/1 ",
  CROWD = "edge-lock/2 crowd\n",
}

-- A busy key's `older` tombstones are most of its JSON, and need no escaping. They are written first, and bypass cjson.
local OLDER = '{"older":"'

-- The state of a small record, and where its queue starts. Nil if the text is anything else.
function Formats.splitSmall(text)
  local _, headEnd = string.find(text, "^edge%-lock/1 %S+\n")
  if not headEnd then
    return nil
  end
  local _, opening = string.find(text, "^" .. OLDER, headEnd + 1)
  local closing = opening and string.find(text, '"', opening + 1, true)
  local stateEnd = string.find(text, "\n", headEnd + 1, true) or #text + 1
  local state = cjson.decode("{" .. string.sub(text, (closing or headEnd) + 2, stateEnd - 1))
  state.older = closing and string.sub(text, opening + 1, closing - 1) or state.older
  return state, stateEnd
end

function Formats.joinSmall(state, lines)
  local older = state.older
  state.older = nil
  local json = cjson.encode(state)
  state.older = older
  return older and Formats.SMALL .. "-\n" .. OLDER .. older .. '",' .. string.sub(json, 2) .. lines
    or Formats.SMALL .. "-\n" .. json .. lines
end

-- The header of a crowd. Nil if the text is anything else.
function Formats.crowdHeader(text)
  if string.sub(text, 1, #Formats.CROWD) == Formats.CROWD then
    return cjson.decode(string.sub(text, #Formats.CROWD + 1))
  end
end

return Formats
