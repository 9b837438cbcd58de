// Reads a lock's state from the store's own keys, with none of the library's code.
import type { Store } from "./store.ts";

export interface Holder {
  token?: string;
  fence: string;
  slot: number;
  since: number;
  expires: number;
  ttl: number;
  limit: number;
  permits: number;
  shared?: boolean;
  owner?: string;
  cooling?: boolean;
  promised?: number;
  meta?: string;
}

export interface Waiter {
  token: string;
  ticket: number;
  alive: number;
  group?: boolean;
  grace?: number;
  meta?: string;
}

export interface LockRecord {
  form: "none" | "small" | "crowd";
  holders: Holder[];
  waiters: Waiter[];
  /** The ids of requests that have ended. */
  gone: string[];
  /** Interruptible callers that had arrived by then are interrupted. */
  interruptedUpTo: number;
  /** Where a crowd's header and index disagree with its entries. */
  flaws: string[];
}

const BAND = 1e13;
const list = <T>(table: T[]): T[] => Array.isArray(table) ? table : [];
const endedIn = ({ gone, interruptions }: State) => ({
  gone: list(gone).map((tombstone) => tombstone.slice(0, 18)),
  interruptedUpTo: Number(interruptions?.at(-1)?.upTo ?? 0),
});
const pairs = (flat: string[]) => flat.flatMap((name, i) => i % 2 ? [] : [[name, flat[i + 1]] as const]);

export function readRecord(store: Store, key: string): LockRecord {
  const text = store.text(`edge-lock#lock:${key}`);
  if (!text) return { form: "none", holders: [], waiters: [], gone: [], interruptedUpTo: 0, flaws: [] };
  const [mark, json, ...lines] = text.split("\n");
  const state = JSON.parse(json);
  if (mark.includes("crowd")) return readCrowd(store, key, state);
  const waiters = lines.map((line) => {
    const [, token, alive, ticket, ask] = /^(\S+) (\d+) (\d+) (.*)$/.exec(line)!;
    return { ...JSON.parse(ask), token, alive: Number(alive), ticket: Number(ticket) };
  });
  const flaws = state.waiting === waiters.length ? [] : ["the count of waiters"];
  if (state.evicting) flaws.push("a small record that is still evicting");
  return { form: "small", holders: list(state.holders), waiters, ...endedIn(state), flaws };
}

interface State {
  gone: string[];
  interruptions?: { upTo: string }[];
  evicting?: boolean;
}

interface Header {
  state: State;
  tally: Record<string, number>;
  firstExpiry?: number;
  lastExpiry?: number;
  firstDeath?: number;
  pending?: string[][];
}

function readCrowd(store: Store, key: string, header: Header): LockRecord {
  const fields = store.fields(`edge-lock#crowd2:${key}`);
  const index = store.scores(`edge-lock#index2:${key}`);
  for (const [name, target, ...args] of header.pending ?? []) {
    const table = target === "entriesKey" ? fields : index;
    if (name === "DEL") table.clear();
    if (name === "HSET") pairs(args).forEach(([field, value]) => table.set(field, value));
    if (name === "ZADD") pairs(args).forEach(([score, member]) => table.set(member, score));
    if (name === "HDEL" || name === "ZREM") args.forEach((arg) => table.delete(arg));
  }

  const record: LockRecord = { form: "crowd", holders: [], waiters: [], ...endedIn(header.state), flaws: [] };
  // The entries and the index may expire only when nothing in them is alive.
  if (!fields.size || !index.size) return record;
  const expect = (holds: boolean, what: string) => holds || record.flaws.push(what);
  for (const [id, text] of fields) {
    if (id.startsWith("meta:")) {
      expect(fields.has(id.slice(5)), "a meta without its entry");
      continue;
    }
    const [, ticket, json] = /^(?:(\d+) )?(.*)$/.exec(text)!;
    const entry = { ...JSON.parse(json), meta: fields.get(`meta:${id}`) };
    if (ticket) {
      const alive = Number(index.get(`alive:${id}`)) - BAND;
      record.waiters.push({ ...entry, token: id, ticket: Number(ticket), alive });
      expect(index.has(`queue:${ticket}:${id}`) && alive >= header.firstDeath!, "a waiter's index");
    } else {
      record.holders.push(entry);
      expect(Number(index.get(`expiry:${id}`)) - 3 * BAND === entry.expires, "a holder's index");
      expect(header.firstExpiry! <= entry.expires && entry.expires <= header.lastExpiry!, "the bounds of expiry");
    }
  }
  const { holders, waiters } = record;
  const slots = Map.groupBy(holders, ({ slot }) => slot);
  let vacant = 0;
  for (const member of index.keys()) {
    const [kind, first, last] = member.split(":");
    if (kind !== "vacant") expect(fields.has(last ?? first), "a member without its entry");
    else {
      vacant += Number(last) - Number(first) + 1;
      expect(![...slots.keys()].some((slot) => slot >= Number(first) && slot <= Number(last)), "a used slot is vacant");
    }
  }
  const permits = [...slots.values()].reduce((sum, mates) => sum + Math.max(...mates.map((h) => h.permits)), 0);
  const { tally } = header;
  expect(vacant + slots.size === 1e9, "a slot is lost");
  expect(tally.holders === holders.length && tally.waiters === waiters.length, "the count of entries");
  expect(tally.permits === permits && tally.readers === holders.filter((h) => h.shared).length, "the tally");
  waiters.sort((a, b) => a.ticket - b.ticket);
  return header.state.evicting ? { ...record, holders: [] } : record;
}
