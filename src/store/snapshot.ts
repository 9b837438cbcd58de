import { list } from "./rest.ts";
import type { Snapshot, StoredHolder, StoredWaiter } from "./types.ts";

/** The entries of a record that are alive at `now`. */
export function toSnapshot(key: string, text: string, now: number): Snapshot {
  const [, state = "{}", ...lines] = text.split("\n");
  const holders = list<StoredHolder>(JSON.parse(state).holders).filter((holder) => holder.expires > now);
  const waiters = lines.flatMap((line): StoredWaiter[] => {
    const [, alive, ticket, ask] = /^\S+ (\d+) (\d+) (.*)$/s.exec(line) ?? [];
    return +alive > now ? [{ ...JSON.parse(ask), since: Math.floor(+ticket / 1000) }] : [];
  });
  return { key, now, holders, waiters };
}
