import { stamp } from "../time.ts";
import { broadcasts, type Source, wakeups } from "./channels.ts";
import { throwIfAlwaysLate, unreadable } from "./failure.ts";
import { toGrant, toTerm } from "./grant.ts";
import { idOf, type Kind, namespaceOf } from "./names.ts";
import type {
  Answer,
  Attempt,
  Claim,
  Grant,
  GrantMessage,
  Hold,
  Release,
  Released,
  Renewal,
  Renewed,
  RequestOptions,
  Snapshot,
  Step,
  Store,
  Wakeup,
} from "./protocol.ts";
import type { Reply } from "./reply.ts";
import type { CallOptions, Rest } from "./rest.ts";
import type { Script } from "./script.ts";
import { ACQUIRE, FORCE_RELEASE, RELEASE, RENEW } from "./scripts.ts";
import { readSnapshots } from "./snapshot.ts";

const NO_STEP = { keys: [], args: [] };
const PLAIN_ACQUIRE: Step = { ...NO_STEP, script: ACQUIRE };
const PLAIN_RELEASE: Step = { ...NO_STEP, script: RELEASE };
const PLAIN_RENEW: Step = { ...NO_STEP, script: RENEW };
const PLAIN_FORCE: Step = { ...NO_STEP, script: FORCE_RELEASE };

async function whileLate<T>(key: string, send: () => Promise<Reply<T>>): Promise<Reply<T>> {
  for (let tries = 1;; tries++) {
    const reply = await send();
    if ((reply as { status?: string }).status !== "late") return reply;
    throwIfAlwaysLate(tries, key);
  }
}

/** Leases in one database, under one prefix. */
export class Database implements Store {
  readonly hasQueue = true;
  #namespace: string;
  #push: boolean;

  constructor(readonly rest: Rest, prefix: string, push: boolean) {
    this.#namespace = namespaceOf(prefix);
    this.#push = push;
  }

  get scope(): object {
    return this.rest.known;
  }

  /** The name of a Redis key. */
  name(kind: Kind, key: string): string {
    return `${this.#namespace}${kind}:${key}`;
  }

  /** The name of a key that lets one request act once. */
  newMarker(): string {
    return this.name("job1", `request:${crypto.randomUUID()}`);
  }

  /** Runs a script that refuses a request which is not recent. Its first argument is when the request was sent. */
  runRecent<T>(script: Script, keys: string[], args: unknown[], options: CallOptions): Promise<Reply<T>> {
    return whileLate(
      options.key,
      () => this.rest.run<T>(script, keys, [this.rest.known.storeTime(), ...args], options),
    );
  }

  /** Runs such a script that also opens a lock's record. */
  runOnLock<T>(key: string, step: Step): Promise<Reply<T>> {
    return whileLate(key, () => this.#run<T>(step, [key], [crypto.randomUUID(), ""], {}, {}));
  }

  /** What scripts publish for everyone who waits on `id`. Undefined where waiters have to poll. */
  broadcasts<Message>(id: string): Source<Message> | undefined {
    const { endpoint, known } = this.rest;
    return this.#push && endpoint ? broadcasts(endpoint, known, id) : undefined;
  }

  wakeups(token: string): Source<Wakeup> | undefined {
    const { endpoint, known } = this.rest;
    return this.#push && endpoint ? wakeups(endpoint, known, idOf(token)) : undefined;
  }

  async acquire(claim: Claim, token: string, attempt: Attempt, options: RequestOptions): Promise<Answer> {
    type Fields = GrantMessage | Exclude<Answer, Grant> | { status: "again" } | { status: "late" };
    const { keys, ask, maxWaiters, step = PLAIN_ACQUIRE } = claim;
    // `again` comes from a crowd that had more dead entries than one script prunes.
    for (let late = 0;;) {
      const sent = stamp();
      const reply = await this.#run<Fields>(step, keys, [token, ask], { maxWaiters, ...attempt }, options);
      if (reply.status === "granted") return toGrant(reply, claim, token, { sent, now: reply.now });
      if (reply.status === "queued") return { ...reply, sent };
      if (reply.status === "late") throwIfAlwaysLate(++late, keys[0]);
      else if (reply.status !== "again") return reply;
    }
  }

  async renew({ keys, token, fence }: Hold, renewal: Renewal, options: RequestOptions): Promise<Renewed | null> {
    type Fields = { held: boolean; expires: number; final?: boolean; seq: number; owned: boolean };
    const sent = stamp();
    const reply = await this.#run<Fields>(PLAIN_RENEW, keys, [token, fence], renewal, options);
    return reply.held ? { seq: reply.seq, owned: reply.owned, term: toTerm(reply, { sent, now: reply.now }) } : null;
  }

  release({ keys, token, fence, rest }: Hold, release: Release, options: RequestOptions): Promise<Released> {
    const request = {
      cooldown: release.cooldown || undefined,
      held: rest && keys.length,
      keepsLease: release.keepsLease,
    };
    return this.#run(release.step ?? PLAIN_RELEASE, rest ? [...keys, ...rest] : keys, [token, fence], request, options);
  }

  async forceRelease(key: string): Promise<boolean> {
    type Fields = { held: boolean; again?: true; late?: true; last: string };
    const token = crypto.randomUUID();
    for (let last = "", late = 0;;) {
      const reply: Fields = await this.#run<Fields>(PLAIN_FORCE, [key], [token, last], {}, {});
      if (!reply.again) return reply.held;
      if (reply.late) throwIfAlwaysLate(++late, key);
      last = reply.last;
    }
  }

  inspect(keys: string[]): Promise<Snapshot[]> {
    return readSnapshots(this, keys);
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

  /** lua/lock/request.lua gives the layout. */
  #run<T>(
    step: Step,
    locks: string[],
    [token, subject]: [string, unknown],
    fields: object,
    { signal, timeout }: RequestOptions,
  ): Promise<Reply<T>> {
    const { known } = this.rest;
    const keys: string[] = [];
    for (const kind of ["lock", "crowd2", "index2"] as const) for (const key of locks) keys.push(this.name(kind, key));
    keys.push(...step.keys);
    const request = { locks: locks.length, sent: known.storeTime(), seen: known.seen, ...fields };
    return this.rest.run<T>(step.script, keys, [token, subject, request, ...step.args], {
      key: locks[0],
      signal,
      timeout,
    });
  }
}
