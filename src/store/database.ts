import { type Stamp, stamp } from "../time.ts";
import { ACQUIRE, FORCE_RELEASE, READ, RELEASE, RENEW } from "./compact_lua.ts";
import { unreadable } from "./failure.ts";
import { CHANNEL, ID_LENGTH, type Kind, namespaceOf } from "./names.ts";
import { type Rest, serverTime } from "./rest.ts";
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

  constructor(readonly rest: Rest, prefix: string) {
    this.#namespace = namespaceOf(prefix);
  }

  /** The name of a Redis key. */
  name(kind: Kind, key: string): string {
    return `${this.#namespace}${kind}:${key}`;
  }

  /** A stream of what scripts publish for `id`, or undefined if the client does not show its endpoint. */
  channel<Message>(id: string): Subscribe<Message> | undefined {
    const { endpoint } = this.rest;
    return endpoint && ((subscriber) => subscribe(endpoint, CHANNEL + id, subscriber));
  }

  async acquire(
    { keys, ask, count, unfair, nested, maxWaiters }: Claim,
    token: string,
    { stay, ticket, again, vote, fence }: Turn,
    options: RequestOptions,
  ): Promise<Answer> {
    const sent = stamp();
    const turn = { count, unfair, nested, maxWaiters, stay, ticket, again, vote, fence, sent: serverTime(this.rest) };
    const reply = await this.#run<GrantReply | Omit<Queued, "sent"> | Busy | { status: "deadlock" }>(
      ACQUIRE,
      keys,
      [token, ask, turn],
      options,
    );
    if (reply.status === "granted") return toGrant(reply, keys, token, { sent, now: reply.now });
    return reply.status === "queued" ? { ...reply, sent } : reply;
  }

  async renew({ keys, token, fence }: Hold, renewal: Renewal, options: RequestOptions): Promise<Renewed | null> {
    const sent = stamp();
    type Reply = TermReply & { held: boolean; seq: number; alone: boolean };
    const reply = await this.#run<Reply>(RENEW, keys, [token, fence, renewal], options);
    return reply.held ? { ...reply, term: toTerm(reply, { sent, now: reply.now }) } : null;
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
        message: (message) =>
          subscriber.message(
            message.status === "granted" ? toGrant(message, keys, token, latest()) : message,
          ),
      }));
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

  #run<T>(script: string, keys: string[], args: unknown[], { signal, timeout }: RequestOptions = {}) {
    return this.rest.run<T>(script, keys.map((key) => this.name("lock", key)), args, { key: keys[0], signal, timeout });
  }
}

function toTerm({ expires, final }: TermReply, { sent, now }: Anchor): Term {
  return { from: sent, span: expires - now, final };
}

function toGrant(reply: GrantReply, keys: string[], token: string, anchor: Anchor): Grant {
  return {
    ...reply,
    keys: reply.indexes?.map((index) => keys[index - 1]) ?? keys,
    token,
    fence: +reply.fence,
    term: toTerm(reply, anchor),
  };
}
