const REPLY_MARK = "edgeLock";

/** How long a marker lets a script recognise a resent or late copy of its request. */
export const RESEND_WINDOW = 60_000;

/**
 * The server's `clock` in microseconds and `now` in milliseconds, and `int` for numbers too long for the 14 digits
 * that Lua prints.
 */
export const CLOCK = `
local time = redis.call('TIME')
local clock = time[1] * 1000000 + time[2]
local now = math.floor(clock / 1000)
local function int(n) return string.format('%.0f', n) end
`;

export const REPLY = `
local function reply(fields)
  fields.${REPLY_MARK}, fields.now = 1, now
  return cjson.encode(fields)
end
`;

/** What every script starts with. */
export const BASE = CLOCK + REPLY;
