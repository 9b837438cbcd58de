-- How the two forms of a record begin. docs/architecture.md gives the formats.
local Formats = {
  SMALL = "edge-lock/1 ",
  CROWD = "edge-lock/2 crowd\n",
}

-- The state of a small record, and where its queue starts. Nil if the text is anything else.
function Formats.splitSmall(text)
  local _, headEnd = string.find(text, "^edge%-lock/1 %S+\n")
  if headEnd then
    local stateEnd = string.find(text, "\n", headEnd + 1, true) or #text + 1
    return cjson.decode(string.sub(text, headEnd + 1, stateEnd - 1)), stateEnd
  end
end

function Formats.joinSmall(state, lines)
  return Formats.SMALL .. "-\n" .. cjson.encode(state) .. lines
end

-- The header of a crowd. Nil if the text is anything else.
function Formats.crowdHeader(text)
  if string.sub(text, 1, #Formats.CROWD) == Formats.CROWD then
    return cjson.decode(string.sub(text, #Formats.CROWD + 1))
  end
end

return Formats
