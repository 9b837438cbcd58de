import { BASE } from "./base.ts";

/**
 * Counts an id, if one is given, and wakes the waiters once there are enough.
 *
 * KEYS: the set of ids. ARGV: count; then id, ttl and channel, to count down. Reply: `{ left }`.
 */
export const COUNT = BASE + `
if ARGV[2] then
  redis.call('SADD', KEYS[1], ARGV[2])
  redis.call('PEXPIRE', KEYS[1], ARGV[3])
end
local left = math.max(0, ARGV[1] - redis.call('SCARD', KEYS[1]))
if ARGV[2] and left == 0 then redis.pcall('PUBLISH', ARGV[4], reply({})) end
return reply({ left = left })
`;
