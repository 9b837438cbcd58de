-- Users' texts follow a reply's JSON, each on a line of its own, since cjson is slow and can make one six times as
-- long. They have no line break. A wake-up is one line, and cannot carry them.
local Beside = {}

local texts = {}

-- Gives what stands for the text in the JSON.
function Beside.add(text)
  if not text then
    return text
  end
  table.insert(texts, text)
  return { edgeLockLine = #texts }
end

function Beside.join(json)
  return #texts == 0 and json or json .. "\n>" .. table.concat(texts, "\n>")
end

return Beside
