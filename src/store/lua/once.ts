import { BASE } from "./base.ts";
import { RECORD } from "./record.ts";

/** Stores a value if the lease still stands. KEYS: the record, the value. ARGV: token, text, keep. Reply: `{ held }`. */
export const STORE = BASE + RECORD + `
local held = holder(open(KEYS[1], redis.call('GET', KEYS[1])), ARGV[1]) ~= nil
if held then redis.call('SET', KEYS[2], ARGV[2], 'PX', ARGV[3]) end
return reply({ held = held })
`;
