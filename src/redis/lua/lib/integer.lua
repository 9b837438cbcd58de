-- A number as text. Lua's own conversion keeps 14 digits, which would round a fence.
local function integer(number)
  return string.format("%.0f", number)
end

return integer
