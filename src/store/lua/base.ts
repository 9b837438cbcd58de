/** Starts every reply and wake-up. It is not JSON, so the SDK hands the text over as it is, whatever its settings. */
export const REPLY_MARK = "edge-lock:";

/**
 * What every script starts with: the server's `clock` in microseconds and `now` in milliseconds, `int` for numbers
 * too long for Lua's 14 printed digits, and `reply`.
 */
export const BASE = `
local time = redis.call('TIME')
local clock = time[1] * 1000000 + time[2]
local now = math.floor(clock / 1000)
local function int(n) return string.format('%.0f', n) end
local function reply(fields)
  fields.now = now
  return '${REPLY_MARK}' .. cjson.encode(fields)
end
`;
