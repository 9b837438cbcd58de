import { FORCE_RELEASE, INSPECT, INSPECT_CROWD, LOCK } from "../../generated/lock.ts";
import { type Database, whileLate } from "../../redis/database.ts";
import { list, type Reply } from "../../redis/reply.ts";
import { stamp } from "../../support/time.ts";
import { toGrant, toTerm } from "./grant.ts";
import {
  type Answer,
  type Ask,
  type Grant,
  type GrantMessage,
  idOf,
  type Renewed,
  type RequestOptions,
  type Step,
  type Store,
  type StoredHolder,
} from "./protocol.ts";

const PLAIN: Step = { script: LOCK, keys: [], args: [] };
const FORCE: Step = { ...PLAIN, script: FORCE_RELEASE };

/** Leases in one database. */
export function redisStore(database: Database): Store {
  return {
    hasQueue: true,
    scope: database.scope,
    get reader() {
      return database.rest.reader;
    },
    wakeups: (token) => database.channels?.wakeups(idOf(token)),
    scan: (prefix) => database.scan("lock", prefix),

    async acquire(request, token, attempt, options) {
      type Fields = GrantMessage | Exclude<Answer, Grant> | { status: "again" };
      const { keys, ask, maxWaiters, step = PLAIN } = request;
      // `again` comes from a crowd that had more dead entries than one script prunes.
      while (true) {
        let sent = stamp();
        const reply = await whileLate(keys[0], (late) => {
          if (late) sent = stamp();
          const fields = { maxWaiters, ...attempt, resent: late || undefined };
          return run<Fields>(database, step, keys, [token, ask], fields, options);
        });
        if (reply.status === "granted") return toGrant(reply, request, token, { sent, now: reply.now });
        if (reply.status === "queued") return { ...reply, sent };
        if (reply.status !== "again") return reply;
      }
    },

    async renew(lease, renewal, options) {
      type Fields = Omit<Renewed, "term"> & { held: boolean; expires: number; final?: boolean };
      const { keys, token, fence, interruptible } = lease;
      const sent = stamp();
      const reply = await run<Fields>(database, PLAIN, keys, [token, fence], { ...renewal, interruptible }, options);
      const { held, seq, uses, owned, grace, interrupted, now } = reply;
      return held ? { seq, uses, owned, grace, interrupted, term: toTerm(reply, { sent, now }) } : null;
    },

    release({ keys, token, fence, rest }, { cooldown, keepsLease, step = PLAIN } = {}, options) {
      const fields = { cooldown: cooldown || undefined, held: rest && keys.length, keepsLease };
      return run(database, step, rest ? [...keys, ...rest] : keys, [token, fence], fields, options);
    },

    async forceRelease(key, fence) {
      type Fields = { held: boolean; ended: StoredHolder[]; again?: boolean; last?: string; cursor?: string };
      const token = crypto.randomUUID();
      const holders: StoredHolder[] = [];
      let reply: Reply<Fields> | undefined;
      do {
        const { last = "", cursor }: Partial<Fields> = reply ?? {};
        const fields = { fence: fence?.toString(), cursor };
        reply = await whileLate(key, () => run<Fields>(database, FORCE, [key], [token, last], fields));
        holders.push(...list<StoredHolder>(reply.ended));
      } while (reply.again);
      return { held: reply.held, ended: { key, now: reply.now, holders, waiters: [] } };
    },

    /** The entries that are alive on each key. A crowd is read in pages, so it is not seen at a single instant. */
    async inspect(keys) {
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
    },
  };
}

/** Runs another script on a lock's record, and again if it answers that the request is late. */
export function runOnLock<T>(database: Database, key: string, step: Step): Promise<Reply<T>> {
  return whileLate(key, () => run<T>(database, step, [key], [crypto.randomUUID(), ""], {}));
}

/** ../lua/lib/request.lua gives the layout. */
function run<T>(
  database: Database,
  step: Step,
  locks: string[],
  [token, subject]: [string, unknown],
  fields: object,
  { signal, timeout }: RequestOptions = {},
): Promise<Reply<T>> {
  const { known } = database.rest;
  const records = ["lock", "crowd2", "index2"].flatMap((kind) => locks.map((key) => database.name(kind, key)));
  const request = { locks: locks.length, sent: known.storeTime(), seen: known.seen, ...fields };
  const args = [token, subject, request, ...step.args];
  return database.rest.run<T>(step.script, [...records, ...step.keys], args, { key: locks[0], signal, timeout });
}

interface Entries {
  holders: StoredHolder[];
  waiters: { ticket: number; alive: number; ask: Ask }[];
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
