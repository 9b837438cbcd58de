-- Changes a crowd's three keys as one, although the store may kill a script after any command.
--
-- The header is written first, with the commands that are still to run on the other two. That write is the commit.
-- If the script is killed after it, the next script runs those commands again, which is harmless.
local integer = require("redis.lib.integer")
local Formats = require("lock.lib.formats")
local Entries = require("lock.lib.entries")
local Index = require("lock.crowd.index")

local Journal = {}

-- Lua can pass only some thousands of arguments at once. The number is even, to keep pairs together.
local MOST_ARGUMENTS = 2000

local function append(list, first, second)
  list[#list + 1] = first
  list[#list + 1] = second
end

-- `meta` has a field of its own, so that renewals and hand-overs neither read nor write it.
local function writeEntry(changes, id, entry)
  local terms = entry.ticket and Entries.askOf(entry) or entry
  if terms.meta then
    append(changes.fields, "meta:" .. id, terms.meta)
    terms.meta = nil
  end
  append(changes.fields, id, (entry.ticket and entry.ticket .. " " or "") .. cjson.encode(terms))
end

local function compareMembers(changes, before, after)
  for member, score in pairs(after) do
    if before[member] ~= score then
      append(changes.scores, integer(score), member)
    end
  end
  for member in pairs(before) do
    if not after[member] then
      table.insert(changes.oldMembers, member)
    end
  end
end

local function compareVacancies(changes, vacancies)
  local before = {}
  local after = {}
  for _, vacancy in ipairs(vacancies) do
    if vacancy.member then
      before[vacancy.member] = Index.VACANT + string.match(vacancy.member, "%d+")
    end
    if vacancy.first <= vacancy.last then
      after[Index.vacancyMember(vacancy)] = Index.VACANT + vacancy.first
    end
  end
  compareMembers(changes, before, after)
end

local function addCommands(commands, name, key, arguments)
  for first = 1, #arguments, MOST_ARGUMENTS do
    table.insert(commands, { name, key, unpack(arguments, first, math.min(first + MOST_ARGUMENTS - 1, #arguments)) })
  end
end

-- The commands that store what this script did to the entries.
-- Additions come before removals, so that neither key is ever empty, which would drop its expiry.
-- With a `life`, each key is given that long.
function Journal.commands(record, life)
  local changes = { fields = {}, oldFields = {}, scores = {}, oldMembers = {} }
  for id in pairs(record.touched) do
    local entry = record.byId[id]
    compareMembers(changes, record.crowd.stored[id] or {}, entry and Index.membersOf(entry) or {})
    if entry then
      writeEntry(changes, id, entry)
    else
      append(changes.oldFields, id, "meta:" .. id)
    end
  end
  compareVacancies(changes, record.crowd.vacancies)

  local commands = {}
  addCommands(commands, "HSET", "entriesKey", changes.fields)
  addCommands(commands, "PEXPIRE", "entriesKey", { life and integer(life) })
  addCommands(commands, "ZADD", "indexKey", changes.scores)
  addCommands(commands, "PEXPIRE", "indexKey", { life and integer(life) })
  addCommands(commands, "HDEL", "entriesKey", changes.oldFields)
  addCommands(commands, "ZREM", "indexKey", changes.oldMembers)
  return commands
end

-- A command names its key by the field of `record` that holds it.
function Journal.replay(record, commands)
  for _, command in ipairs(commands) do
    redis.call(command[1], record[command[2]], unpack(command, 3))
  end
end

function Journal.commit(record, header, commands, life)
  if #commands > 0 then
    header.pending = commands
    redis.call("SET", record.key, Formats.CROWD .. cjson.encode(header), "PX", integer(life))
    Journal.replay(record, commands)
    header.pending = nil
  end
  redis.call("SET", record.key, Formats.CROWD .. cjson.encode(header), "PX", integer(life))
end

return Journal
