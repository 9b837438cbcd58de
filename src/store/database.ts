import { type Stamp, stamp } from "../time.ts";
import { ACQUIRE, FORCE_RELEASE, READ, RELEASE, RENEW } from "./compact_lua.ts";
import { unreadable } from "./failure.ts";
import { CHANNEL, ID_LENGTH, type Kind, namespaceOf } from "./names.ts";
import { type Rest, serverTime } from "./rest.ts";
import { toSnapshot } from "./snapshot.ts";
import type { Busy, Grant, Queued, RequestOptions, Store, Term, Wakeup } from "./types.ts";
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

/** Leases in one database, under one prefix. */
export interface Database extends Store {
  readonly rest: Rest;
  /** The name of a Redis key. */
  name(kind: Kind, key: string): string;
  /** A stream of what scripts publish for `id`, or undefined if the client does not show its endpoint. */
  channel<Message>(id: string): Subscribe<Message> | undefined;
}

export function createDatabase(rest: Rest, prefix: string): Database {
  const { endpoint } = rest;
  const namespace = namespaceOf(prefix);
  const name = (kind: Kind, key: string) => `${namespace}${kind}:${key}`;
  const channel: Database["channel"] = (id) =>
    endpoint && ((subscriber) => subscribe(endpoint, CHANNEL + id, subscriber));
  const run = <T>(script: string, keys: string[], args: unknown[], { signal, timeout }: RequestOptions = {}) =>
    rest.run<T>(script, keys.map((key) => name("lock", key)), args, { key: keys[0], signal, timeout });

  return {
    rest,
    name,
    channel,

    async acquire({ keys, ask, entry }, token, turn, options) {
      const sent = stamp();
      const args = [token, ask, { sent: serverTime(rest), ...turn, ...entry }];
      const reply = await run<GrantReply | Omit<Queued, "sent"> | Busy | { status: "deadlock" }>(
        ACQUIRE,
        keys,
        args,
        options,
      );
      if (reply.status === "granted") return toGrant(reply, keys, token, sent, reply.now);
      return reply.status === "queued" ? { ...reply, sent } : reply;
    },

    async renew({ keys, token, fence }, renewal, options) {
      const sent = stamp();
      type Reply = TermReply & { held: boolean; seq: number; alone: boolean };
      const reply = await run<Reply>(RENEW, keys, [token, fence, renewal], options);
      return reply.held ? { ...reply, term: toTerm(reply, sent, reply.now) } : null;
    },

    async release({ keys, token, fence, idle }, cooldown, options) {
      return (await run<{ held: boolean }>(RELEASE, keys, [token, fence, cooldown, !cooldown && idle || ""], options))
        .held;
    },

    wakeups({ keys }, token, latest) {
      const open = channel<GrantReply | Exclude<Wakeup, Grant>>(token.slice(0, ID_LENGTH));
      return open && ((subscriber) =>
        open({
          ...subscriber,
          message: (message) =>
            subscriber.message(
              message.status === "granted" ? toGrant(message, keys, token, latest().sent, latest().now) : message,
            ),
        }));
    },

    async inspect(keys) {
      const { texts, now } = await run<{ texts: string[] }>(READ, keys, []);
      return keys.map((key, i) => toSnapshot(key, texts[i], now));
    },

    async *scan(key) {
      const match = name("lock", key).replace(/[\\*?[\]]/g, "\\$&") + "*";
      let cursor = "0";
      do {
        const page = await rest.call((redis) => redis.scan(cursor as never, { match, count: 1000 }), { key });
        if (!Array.isArray(page) || !Array.isArray(page[1])) throw unreadable(key);
        cursor = String(page[0]);
        yield page[1].map((found: string) => found.slice(name("lock", "").length));
      } while (cursor !== "0");
    },

    async forceRelease(key) {
      return (await run<{ held: boolean }>(FORCE_RELEASE, [key], [crypto.randomUUID()])).held;
    },
  };
}

/** A request was sent no later than it ran, so a term counted from `sent` ends no later than the server's. */
function toTerm({ expires, final }: TermReply, sent: Stamp, now: number): Term {
  return { from: sent, span: expires - now, final };
}

function toGrant(reply: GrantReply, keys: string[], token: string, sent: Stamp, now: number): Grant {
  return {
    ...reply,
    keys: reply.indexes?.map((index) => keys[index - 1]) ?? keys,
    token,
    fence: +reply.fence,
    term: toTerm(reply, sent, now),
  };
}
