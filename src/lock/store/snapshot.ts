import type { Database } from "../../redis/database.ts";
import type { Ask, Snapshot, StoredHolder } from "./protocol.ts";
import { list } from "../../redis/reply.ts";
import { INSPECT, INSPECT_CROWD } from "../../generated/lock.ts";

interface Entries {
  holders: StoredHolder[];
  waiters: { ticket: number; alive: number; ask: Ask }[];
}

/** The entries that are alive on each key. A crowd is read in pages, so it is not seen at a single instant. */
export async function readSnapshots(database: Database, keys: string[]): Promise<Snapshot[]> {
  const names = keys.map((key) => database.name("lock", key));
  const { texts, now } = await database.rest.run<{ texts: string[] }>(INSPECT, names, [], { key: keys[0] });
  return await Promise.all(keys.map(async (key, i) => {
    const { holders, waiters } = texts[i] === "crowd" ? await readCrowd(database, key) : readSmall(texts[i]);
    return {
      key,
      now,
      holders: holders.filter(({ expires }) => expires > now)
        .sort((a, b) => Number(a.fence) - Number(b.fence) || a.since - b.since),
      waiters: waiters.filter(({ alive }) => alive > now)
        .map(({ ask, ticket }) => ({ ...ask, since: Math.floor(ticket / 1000) })),
    };
  }));
}

function readSmall(text: string): Entries {
  const [, state = "{}", ...lines] = text.split("\n");
  const waiters = lines.map((line) => {
    const [, alive, ticket, ask] = /^\S+ (\d+) (\d+) (.*)$/s.exec(line)!;
    return { alive: Number(alive), ticket: Number(ticket), ask: JSON.parse(ask) };
  });
  return { holders: list<StoredHolder>(JSON.parse(state).holders), waiters };
}

async function readCrowd(database: Database, key: string): Promise<Entries> {
  type Page = { cursor: string; fields: Record<string, string>; alive: Record<string, number> };
  const names = [database.name("crowd2", key), database.name("index2", key)];
  const all: Page = { cursor: "0", fields: {}, alive: {} };
  do {
    const page = await database.rest.run<Page>(INSPECT_CROWD, names, [all.cursor], { key });
    all.cursor = page.cursor;
    Object.assign(all.fields, page.fields);
    Object.assign(all.alive, page.alive);
  } while (all.cursor !== "0");

  const { holders, waiters }: Entries = { holders: [], waiters: [] };
  for (const [id, text] of Object.entries(all.fields)) {
    if (id.startsWith("meta:")) continue;
    const [, ticket, json] = /^(?:(\d+) )?(.*)$/s.exec(text)!;
    const entry = { ...JSON.parse(json), meta: all.fields[`meta:${id}`] };
    if (ticket) waiters.push({ ticket: Number(ticket), alive: all.alive[id], ask: entry });
    else holders.push(entry);
  }
  waiters.sort((a, b) => a.ticket - b.ticket);
  return { holders, waiters };
}
