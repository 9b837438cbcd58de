import { type Stamp, stamp } from "../time.ts";
import { unreadable } from "./failure.ts";
import { CHANNEL, ID_LENGTH, type Kind, namespaceOf } from "./names.ts";
import type { Rest } from "./rest.ts";
import { ACQUIRE, FORCE_RELEASE, READ, RELEASE, RENEW } from "./scripts.ts";
import { toSnapshot } from "./snapshot.ts";
import type {
  Answer,
  Busy,
  Claim,
  Grant,
  Hold,
  Queued,
  Renewal,
  Renewed,
  RequestOptions,
  Snapshot,
  Store,
  Term,
  Turn,
  Wakeup,
} from "./types.ts";
import { type Subscribe, subscribe } from "./wakeups.ts";

interface TermReply {
  expires: number;
  final?: boolean;
}

interface GrantReply extends TermReply {
  status: "granted";
  fence: string;
  slot: number;
  provisional?: boolean;
  /** One-based, as in Lua. A grant of the only key may have none. */
  indexes?: number[];
  idle?: string;
}

/** A request was sent no later than it ran, so a term counted from `sent` ends no later than the server's. */
interface Anchor {
  sent: Stamp;
  now: number;
}

/** Leases in one database, under one prefix. */
export class Database implements Store {
  #namespace: string;

  constructor(readonly rest: Rest, readonly prefix: string) {
    this.#namespace = namespaceOf(prefix);
  }

  name(kind: Kind, key: string): string {
    return `${this.#namespace}${kind}:${key}`;
  }

  /** `turn.vote` and `turn.fence` are for a quorum. */
  async acquire(claim: Claim, turn: Turn & { vote?: true; fence?: string }, options: RequestOptions): Promise<Answer> {
    const { keys, ask, count } = claim;
    const { token, stay, ticket, again, vote, fence } = turn;
    const sent = stamp();
    const reply = await this.#run<GrantReply | Omit<Queued, "sent"> | Busy | { status: "deadlock" }>(ACQUIRE, keys, [
      token,
      keys.length > 1 ? { ...ask, group: true } : ask,
      {
        stay,
        ticket,
        again,
        vote,
        fence,
        count,
        unfair: !claim.fair || undefined,
        nested: claim.nested || undefined,
        maxWaiters: claim.maxWaiters < Infinity ? claim.maxWaiters : undefined,
        sent: this.rest.serverTime,
      },
    ], options);
    if (reply.status === "granted") return toGrant(reply, keys, token, { sent, now: reply.now });
    return reply.status === "queued" ? { ...reply, sent } : reply;
  }

  async renew({ keys, token, fence }: Hold, renewal: Renewal, options: RequestOptions): Promise<Renewed | null> {
    const sent = stamp();
    type Reply = TermReply & { held: boolean; seq: number; alone: boolean };
    const reply = await this.#run<Reply>(RENEW, keys, [token, fence, renewal], options);
    return reply.held ? { term: toTerm(reply, { sent, now: reply.now }), seq: reply.seq, alone: reply.alone } : null;
  }

  async release({ keys, token, fence, idle }: Hold, cooldown: number, options: RequestOptions): Promise<boolean> {
    const args = [token, fence, cooldown, !cooldown && idle || ""];
    return (await this.#run<{ held: boolean }>(RELEASE, keys, args, options)).held;
  }

  wakeups({ keys }: Claim, token: string, latest: () => Queued): Subscribe<Wakeup> | undefined {
    const open = this.channel<GrantReply | Exclude<Wakeup, Grant>>(token.slice(0, ID_LENGTH));
    return open && ((subscriber) =>
      open({
        ...subscriber,
        message: (sent) => subscriber.message(sent.status === "granted" ? toGrant(sent, keys, token, latest()) : sent),
      }));
  }

  /** A stream of what scripts publish for `id`, or undefined if the client does not show its endpoint. */
  channel<Message>(id: string): Subscribe<Message> | undefined {
    const { endpoint } = this.rest;
    return endpoint && ((subscriber) => subscribe(endpoint, CHANNEL + id, subscriber));
  }

  async inspect(keys: string[]): Promise<Snapshot[]> {
    const { texts, now } = await this.#run<{ texts: string[] }>(READ, keys, []);
    return keys.map((key, i) => toSnapshot(key, texts[i], now));
  }

  async *scan(prefix: string): AsyncIterable<string[]> {
    const match = this.name("lock", prefix).replace(/[\\*?[\]]/g, "\\$&") + "*";
    const start = this.name("lock", "").length;
    let cursor = "0";
    do {
      const page = await this.rest.call((redis) => redis.scan(cursor as never, { match, count: 1000 }), {
        key: prefix,
      });
      if (!Array.isArray(page) || !Array.isArray(page[1])) throw unreadable(prefix);
      cursor = String(page[0]);
      yield page[1].map((name: string) => name.slice(start));
    } while (cursor !== "0");
  }

  async forceRelease(key: string): Promise<boolean> {
    return (await this.#run<{ held: boolean }>(FORCE_RELEASE, [key], [crypto.randomUUID()])).held;
  }

  #run<T>(script: string, keys: string[], args: unknown[], options?: RequestOptions) {
    return this.rest.run<T>(script, keys.map((key) => this.name("lock", key)), args, {
      key: keys[0],
      signal: options?.signal,
      timeout: options?.timeout,
    });
  }
}

function toTerm({ expires, final = false }: TermReply, { sent, now }: Anchor): Term {
  return { from: sent, span: expires - now, final };
}

function toGrant(reply: GrantReply, keys: string[], token: string, anchor: Anchor): Grant {
  const { status, slot, provisional = false, idle } = reply;
  const taken = reply.indexes?.map((index) => keys[index - 1]) ?? keys;
  return {
    status,
    keys: taken,
    token,
    fence: Number(reply.fence),
    slot,
    provisional,
    idle,
    term: toTerm(reply, anchor),
  };
}
