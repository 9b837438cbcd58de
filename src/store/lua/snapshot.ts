import { RECORD_MARK } from "../names.ts";
import { BASE } from "./base.ts";

/** Reads records and writes nothing. KEYS: the records. Reply: `{ texts }`, with "" for what is not a lock record. */
export const READ = BASE + `
local texts = redis.call('MGET', unpack(KEYS))
for i = 1, #KEYS do
  if not texts[i] or string.sub(texts[i], 1, ${RECORD_MARK.length}) ~= '${RECORD_MARK}' then texts[i] = '' end
end
return reply({ texts = texts })
`;
