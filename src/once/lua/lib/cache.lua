-- A cached value has three keys: the value, which expires after `keep`; a note of the computation that made it; and
-- a copy that outlives it, for `stale` and for those who waited. The note is `{ id, freshUntil, stale, hasCopy?,
-- retryAt?, failure? }`, or `{ id = "", failure }` if there is no value. An earlier release writes only the value.
--
-- `failure` is the last error that was to be kept: `{ id, keptUntil, message }`, with the message as JSON. It is in the
-- note so that any release's `forget` deletes it, and any release's new value replaces it.
local Cache = {}

function Cache.readNote(text)
  return text and cjson.decode(text) or { id = "" }
end

-- `keys` are the value, the note and the copy. `texts` are what the first two hold.
function Cache.open(keys, texts)
  return { keys = keys, value = texts[1], note = Cache.readNote(texts[2]) }
end

function Cache.copy(cache)
  return cache.note.hasCopy and redis.call("GET", cache.keys[3])
end

-- The value that a caller has not seen yet, if there is one. `known` is the id of the last computation that the caller
-- knows of, and `rejected` says that it did not accept that one's value.
function Cache.news(cache, caller)
  local isNewer = caller.known ~= nil and caller.known ~= cache.note.id
  local text = (isNewer or not caller.rejected) and cache.value or isNewer and Cache.copy(cache)
  if text then
    return { text = text, id = cache.note.id, age = isNewer and cache.note.id ~= "" and "new" or "fresh" }
  end
end

-- Whether the computation that the caller waited for has left an error.
function Cache.hasAwaitedFailed(cache, caller)
  return cache.note.failure ~= nil and cache.note.failure.id == caller.awaited
end

return Cache
