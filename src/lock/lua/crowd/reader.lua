-- Brings entries of a crowd into memory, a bounded number at a time. On a small record, which is in memory whole,
-- each function does nothing. Redis is not changed until the script saves, so offsets into the index stay true.
local integer = require("redis.lib.integer")
local Entries = require("lock.lib.entries")
local Index = require("lock.crowd.index")

local Reader = {}

local function decode(id, text)
  local ticket, askText = string.match(text, "^(%d+) (.*)$")
  return ticket and { token = id, ticket = ticket, askText = askText } or cjson.decode(text)
end

local function readAliveTimes(record, waiters)
  local members = {}
  for position, waiter in ipairs(waiters) do
    members[position] = Index.aliveMember(waiter.token)
  end
  for position, score in ipairs(redis.call("ZMSCORE", record.indexKey, unpack(members))) do
    waiters[position].alive = score - Index.ALIVE
  end
end

local function adopt(record, ids, texts)
  local entries = {}
  local waiters = {}
  for position, id in ipairs(ids) do
    record.crowd.stored[id] = {}
    if texts[position] then
      local entry = decode(id, texts[position])
      table.insert(entries, entry)
      if id == record.crowd.head then
        -- The head's heartbeats rewrite the header, so the index has nothing to add.
        entry.alive = record.crowd.headAlive
        record.crowd.frontTicket = entry.ticket
      elseif entry.ticket then
        table.insert(waiters, entry)
      end
    end
  end
  if #waiters > 0 then
    readAliveTimes(record, waiters)
  end
  for _, entry in ipairs(entries) do
    record.crowd.stored[Entries.idOf(entry)] = Index.membersOf(entry)
    Entries.put(record, entry)
  end
  record.crowd.loaded = record.crowd.loaded + #entries
end

-- Loads the entries that these ids, or members of the index, name.
function Reader.load(record, names)
  if not record.crowd then
    return
  end
  local ids = {}
  for _, name in ipairs(names) do
    local id = Index.idOf(name)
    if not record.crowd.stored[id] then
      record.crowd.stored[id] = {}
      table.insert(ids, id)
    end
  end
  if #ids > 0 then
    adopt(record, ids, redis.call("HMGET", record.entriesKey, unpack(ids)))
  end
end

function Reader.loadFamily(record, family)
  if record.crowd and family and not record.crowd.families[family] then
    local score = integer(Index.familyScore(family))
    record.crowd.families[family] = true
    Reader.load(record, redis.call("ZRANGEBYSCORE", record.indexKey, score, score))
  end
end

-- Loads a batch of the band's entries whose time is up by `cutOff`. Gives the time of the first that it left.
function Reader.loadOverdue(record, band, cutOff)
  local members, times = Index.page(record.indexKey, band, 0, record.batch + 1)
  local overdue = {}
  while #overdue < math.min(record.batch, #members) and times[#overdue + 1] <= cutOff do
    table.insert(overdue, members[#overdue + 1])
  end
  Reader.load(record, overdue)
  return times[#overdue + 1]
end

-- Loads waiters from the front, until the first one in memory is sure to be the head of the queue.
function Reader.loadHead(record)
  local crowd = record.crowd
  while crowd and #record.waiters < record.tally.waiters do
    local first = record.waiters[1]
    if first and crowd.frontTicket and first.ticket <= crowd.frontTicket then
      return
    end
    local members = Index.page(record.indexKey, Index.QUEUE, crowd.frontCount, crowd.frontCount + 2)
    Reader.load(record, members)
    crowd.frontCount = crowd.frontCount + #members
    crowd.frontTicket = string.match(members[#members], ":(%d+):")
  end
end

function Reader.loadPassers(record)
  if record.crowd then
    Reader.load(record, (Index.page(record.indexKey, Index.PASSERS, 0, record.batch)))
  end
end

-- Loads one page of the entries, in no set order. Gives the cursor of the next page, if there is one.
function Reader.loadPage(record, cursor)
  if not record.crowd then
    return nil
  end
  local page = redis.call("HSCAN", record.entriesKey, cursor, "COUNT", 2 * record.batch)
  local ids = {}
  for position = 1, #page[2], 2 do
    local field = page[2][position]
    ids[#ids + 1] = Index.idOf(field) == field and field or nil
  end
  Reader.load(record, ids)
  return page[1] ~= "0" and page[1] or nil
end

function Reader.metaOf(record, holder)
  return holder.meta or record.crowd and redis.call("HGET", record.entriesKey, "meta:" .. holder.token) or nil
end

-- Loads all that is left, with each entry's `meta`. It is for a crowd that has become small.
function Reader.loadAll(record)
  local flat = redis.call("HGETALL", record.entriesKey)
  local ids = {}
  local texts = {}
  local metas = {}
  for position = 1, #flat, 2 do
    local id = Index.idOf(flat[position])
    if id ~= flat[position] then
      metas[id] = flat[position + 1]
    elseif not record.crowd.stored[id] then
      table.insert(ids, id)
      table.insert(texts, flat[position + 1])
    end
  end
  adopt(record, ids, texts)
  for id, meta in pairs(metas) do
    local entry = record.byId[id]
    if entry and entry.ticket then
      Entries.askOf(entry).meta = meta
      entry.askText = cjson.encode(entry.ask)
    elseif entry then
      entry.meta = meta
    end
  end
end

return Reader
