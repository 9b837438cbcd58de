import { BASE } from "./lua/base.ts";
import { RECORD_MARK } from "./lua/record.ts";
import { list } from "./rest.ts";
import type { Snapshot, StoredHolder, StoredWaiter } from "./types.ts";

/** Reads records and writes nothing. KEYS: the records. Reply: `{ texts }`, with "" for what is not a lock record. */
export const READ = BASE + `
local texts = redis.call('MGET', unpack(KEYS))
for i = 1, #KEYS do
  if not texts[i] or string.sub(texts[i], 1, ${RECORD_MARK.length}) ~= '${RECORD_MARK}' then texts[i] = '' end
end
return reply({ texts = texts })
`;

/** The entries of a record that are alive at `now`. */
export function toSnapshot(key: string, text: string, now: number): Snapshot {
  const [, state = "{}", ...lines] = text.split("\n");
  const holders = list<StoredHolder>(JSON.parse(state).holders).filter((holder) => holder.expires > now);
  const waiters = lines.flatMap((line): StoredWaiter[] => {
    const [, alive, ticket, ask] = /^\S+ (\d+) (\d+) (.*)$/s.exec(line) ?? [];
    return Number(alive) > now ? [{ ...JSON.parse(ask), since: Math.floor(Number(ticket) / 1000) }] : [];
  });
  return { key, now, holders, waiters };
}
