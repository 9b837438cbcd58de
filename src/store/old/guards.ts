// `jobScript` puts a frame around the guards that a job uses. A guard is a table of hooks, each optional:
//   enqueue(), withdraw()   the envelope is about to be sent; the send failed
//   check()                 may the job run? It gives a verdict if not, and spends nothing
//   start(), finish()       the job runs now; it has ended for good
//   defer(ms)               the envelope comes back in that long
// `job` is the call's arguments, and `key(role)` is one of its Redis keys.
import { DAY } from "../../time.ts";
import { BASE, RESEND_WINDOW } from "./base.ts";

const FIRST_COPY = `redis.call('SET', KEYS[2], '1', 'NX', 'PX', '${RESEND_WINDOW}')`;

/**
 * What became of one envelope: "done", or its next attempt, which a queue that redelivers the first body cannot
 * tell us. "sealed" only stops a late copy of the enqueue, since a send that failed may still be delivered.
 */
export const PROGRESS = `(function()
  local function read()
    local text = redis.call('GET', key('progress'))
    return text == 'done' and { attempt = math.huge } or text and text ~= 'sealed' and cjson.decode(text) or { attempt = 0 }
  end
  return {
    enqueue = function() if redis.call('GET', key('progress')) then return { status = 'duplicate' } end end,
    withdraw = seal,
    check = function()
      local retry = read()
      if retry.attempt == math.huge then return { status = 'duplicate' } end
      if retry.attempt > job.attempt then
        return { status = 'stale', attempt = retry.attempt, args = retry.args, retryAfter = retry.at - now }
      end
    end,
    defer = function(ms)
      if job.args and read().attempt < job.attempt then
        local retry = cjson.encode({ attempt = job.attempt, args = job.args, at = now + ms })
        redis.call('SET', key('progress'), retry, 'PX', int(ms + math.max(job.remember, ${DAY})))
      end
    end,
    finish = function() redis.call('SET', key('progress'), 'done', 'PX', int(job.remember)) end,
  }
end)()`;

/** A pause is a key that expires. Jobs come back over the second after it ends. */
export const PAUSE = `{
  check = function()
    local left = step == 'start' and redis.call('PTTL', key('pause')) or 0
    if left > 0 then return deferred('paused', left + job.random * math.min(left, 1000)) end
  end,
}`;

/** The marker holds the id of the envelope that is queued, and only that envelope renews or clears it. */
export const UNIQUE = `(function()
  local function mine() return redis.call('GET', key('unique')) == job.id end
  local function clear() if mine() then redis.call('DEL', key('unique')) end end
  local function renew(ms) if mine() then redis.call('PEXPIRE', key('unique'), int(ms + job.uniqueFor)) end end
  return {
    enqueue = function()
      local set = redis.call('SET', key('unique'), job.id, 'NX', 'PX', int(job.uniqueFor))
      if not set and not mine() then return { status = 'duplicate' } end
    end,
    start = function()
      if job.unique == 'until-done' then return renew(0) end
      clear()
      seal()
    end,
    withdraw = clear, finish = clear, defer = renew,
  }
end)()`;

/**
 * `order` has the ids by the time enqueued. `expected` has when each is due back or was first missed, or "running".
 * Only a job that holds the key's lease knows that nothing is running, so only it takes a running one for dead, or
 * drops one that is `orderTimeout` late. Lost ones in a row share that time-out.
 */
export const ORDER = `(function()
  local function prolong(role, ms)
    local life = ms + job.orderTimeout + ${7 * DAY}
    if redis.call('PTTL', key(role)) < life then redis.call('PEXPIRE', key(role), int(life)) end
  end
  local function expect(id, when, ms)
    if not redis.call('ZSCORE', key('order'), id) then return end
    redis.call('HSET', key('expected'), id, when)
    prolong('order', ms)
    prolong('expected', ms)
  end
  local function drop(id)
    redis.call('ZREM', key('order'), id)
    redis.call('HDEL', key('expected'), id)
  end
  local function enqueuedAt(id) return id and tonumber(redis.call('ZSCORE', key('order'), id)) or 0 end
  return {
    enqueue = function()
      local last = redis.call('ZRANGE', key('order'), -1, -1)[1]
      redis.call('ZADD', key('order'), 'NX', int(math.max(now, enqueuedAt(last) + 1)), job.id)
      prolong('order', 0)
    end,
    check = function()
      local missed
      for ahead = redis.call('ZRANK', key('order'), job.id) or 0, 1, -1 do
        local first = redis.call('ZRANGE', key('order'), 0, 0)[1]
        local entry = redis.call('HGET', key('expected'), first)
        local due = entry and tonumber(entry)
        if not due then
          if step ~= 'start' and entry then return end
          due = not entry and missed and math.max(missed, enqueuedAt(first)) or now
          expect(first, int(due), 0)
        end
        if now < due + job.orderTimeout then
          return deferred('order', math.max(due - now, 0) + math.min(250 * ahead, 60000, job.orderTimeout))
        end
        if step ~= 'start' then return end
        missed = due
        drop(first)
      end
    end,
    start = function() expect(job.id, 'running', 0) end,
    defer = function(ms)
      if not job.busy or redis.call('HGET', key('expected'), job.id) ~= 'running' then expect(job.id, int(now + ms), ms) end
    end,
    withdraw = function() drop(job.id) end,
    finish = function() drop(job.id) end,
  }
end)()`;

/**
 * A window is a counter that opens with its first run and expires `per` later. `spent` marks this request, so that
 * a resent copy neither spends twice nor finds its own run in the way.
 */
export const RATE = `(function()
  local counts = {}
  return {
    check = function()
      if step ~= 'start' or redis.call('EXISTS', key('spent')) == 1 then return end
      local wait
      for i, window in ipairs(job.rate) do
        counts[i] = tonumber(redis.call('GET', key('rate' .. i)) or 0)
        if counts[i] >= window.limit then
          local spread = job.random * math.min(window.per / 2, 300000)
          wait = math.max(wait or 0, redis.call('PTTL', key('rate' .. i)) + 1 + spread)
        end
      end
      if wait then return deferred('rate', wait) end
    end,
    start = function()
      for i, count in ipairs(counts) do
        if count == 0 then redis.call('SET', key('rate' .. i), '1', 'PX', int(job.rate[i].per))
        else redis.call('SET', key('rate' .. i), int(count + 1), 'KEEPTTL') end
      end
      redis.call('SET', key('spent'), '1', 'PX', '${RESEND_WINDOW}')
    end,
  }
end)()`;

/**
 * KEYS: those that `job.roles` names. ARGV: the step; `job`.
 *
 * `start` checks, and then spends. `look` checks without the lease, and leaves out the pause and the rate, whose long
 * deferral could bring the copy of a running job back after it is forgotten. With `job.busy`, the lease was refused, so a job that
 * passes is deferred by that long. Reply: `{ status: "ok" }`, or a guard's verdict.
 */
export function jobScript(guards: string[]): string {
  return BASE + `
local step, job = ARGV[1], cjson.decode(ARGV[2])
local function key(role) return KEYS[job.roles[role]] end
local function deferred(reason, ms) return { status = 'deferred', reason = reason, retryAfter = math.ceil(ms) } end
local function seal() redis.call('SET', key('progress'), 'sealed', 'NX', 'PX', '${RESEND_WINDOW}') end
local guards = { ${guards.join(", ")} }
local function each(hook, ms)
  for _, guard in ipairs(guards) do
    local verdict = guard[hook] and guard[hook](ms)
    if verdict then return verdict end
  end
end
local verdict
if step == 'look' or step == 'start' then
  verdict = each('check') or job.busy and deferred('busy', job.busy)
  if not verdict then each(step) elseif verdict.retryAfter then each('defer', math.max(verdict.retryAfter, 0)) end
else
  verdict = each(step, job.delay)
  if verdict then seal() end
end
return reply(verdict or { status = 'ok' })
`;
}

/**
 * Pauses until a time, given from now or since the epoch, unless a longer pause stands.
 * KEYS: the pause; a marker that lets this request act once. ARGV: "for" or "until"; milliseconds. Reply: `{ left }`.
 */
export const SET_PAUSE = BASE + `
local wanted, left = ARGV[2] - (ARGV[1] == 'until' and now or 0), math.max(redis.call('PTTL', KEYS[1]), 0)
if not (${FIRST_COPY}) then wanted = 0 end
if wanted > left then redis.call('SET', KEYS[1], '1', 'PX', int(wanted)) end
return reply({ left = math.max(wanted, left) })
`;

/** KEYS: a pause or a unique marker; a marker that lets this request act once. Reply: `{ deleted }`. */
export const DELETE = BASE + `
if ${FIRST_COPY} and redis.call('DEL', KEYS[1]) == 1 then redis.call('SET', KEYS[2], 'deleted', 'KEEPTTL') end
return reply({ deleted = redis.call('GET', KEYS[2]) == 'deleted' })
`;
