import { FORCE_RELEASE, LOCK } from "../../generated/lock.ts";
import type { Source } from "../../redis/channels.ts";
import { type Database, whileLate } from "../../redis/database.ts";
import { list, type Reply } from "../../redis/reply.ts";
import { stamp } from "../../support/time.ts";
import { toGrant, toTerm } from "./grant.ts";
import {
  type Answer,
  type Attempt,
  type Forced,
  type Grant,
  type GrantMessage,
  idOf,
  type LeaseRef,
  type LockRequest,
  type Release,
  type Released,
  type Renewal,
  type Renewed,
  type RequestOptions,
  type Snapshot,
  type Step,
  type Store,
  type StoredHolder,
  type Wakeup,
} from "./protocol.ts";
import { readSnapshots } from "./snapshot.ts";

const PLAIN: Step = { script: LOCK, keys: [], args: [] };
const FORCE: Step = { ...PLAIN, script: FORCE_RELEASE };

/** Leases in one database. */
export class RedisStore implements Store {
  readonly hasQueue = true;

  constructor(private database: Database) {}

  get scope(): object {
    return this.database.scope;
  }

  get reader(): object | undefined {
    return this.database.rest.reader;
  }

  wakeups(token: string): Source<Wakeup> | undefined {
    return this.database.wakeups(idOf(token));
  }

  async acquire(request: LockRequest, token: string, attempt: Attempt, options: RequestOptions): Promise<Answer> {
    type Fields = GrantMessage | Exclude<Answer, Grant> | { status: "again" };
    const { keys, ask, maxWaiters, step = PLAIN } = request;
    // `again` comes from a crowd that had more dead entries than one script prunes.
    while (true) {
      let sent = stamp();
      const reply = await whileLate(keys[0], (late) => {
        if (late) sent = stamp();
        const fields = { maxWaiters, ...attempt, resent: late || undefined };
        return this.#run<Fields>(step, keys, [token, ask], fields, options);
      });
      if (reply.status === "granted") return toGrant(reply, request, token, { sent, now: reply.now });
      if (reply.status === "queued") return { ...reply, sent };
      if (reply.status !== "again") return reply;
    }
  }

  async renew(lease: LeaseRef, renewal: Renewal, options: RequestOptions): Promise<Renewed | null> {
    type Fields = Omit<Renewed, "term"> & { held: boolean; expires: number; final?: boolean };
    const { keys, token, fence, interruptible } = lease;
    const sent = stamp();
    const reply = await this.#run<Fields>(PLAIN, keys, [token, fence], { ...renewal, interruptible }, options);
    const { held, seq, uses, owned, grace, interrupted, now } = reply;
    return held ? { seq, uses, owned, grace, interrupted, term: toTerm(reply, { sent, now }) } : null;
  }

  release({ keys, token, fence, rest }: LeaseRef, release: Release, options: RequestOptions): Promise<Released> {
    const fields = {
      cooldown: release.cooldown || undefined,
      held: rest && keys.length,
      keepsLease: release.keepsLease,
    };
    return this.#run(release.step ?? PLAIN, rest ? [...keys, ...rest] : keys, [token, fence], fields, options);
  }

  async forceRelease(key: string, fence?: number): Promise<Forced> {
    type Fields = { held: boolean; ended: StoredHolder[]; again?: boolean; last?: string; cursor?: string };
    const token = crypto.randomUUID();
    const holders: StoredHolder[] = [];
    let reply: Reply<Fields> | undefined;
    do {
      const { last = "", cursor }: Partial<Fields> = reply ?? {};
      const fields = { fence: fence?.toString(), cursor };
      reply = await whileLate(key, () => this.#run<Fields>(FORCE, [key], [token, last], fields, {}));
      holders.push(...list<StoredHolder>(reply.ended));
    } while (reply.again);
    return { held: reply.held, ended: { key, now: reply.now, holders, waiters: [] } };
  }

  inspect(keys: string[]): Promise<Snapshot[]> {
    return readSnapshots(this.database, keys);
  }

  scan(prefix: string): AsyncIterable<string[]> {
    return this.database.scan("lock", prefix);
  }

  /** Runs another script on a lock's record, and again if it answers that the request is late. */
  runOnLock<T>(key: string, step: Step): Promise<Reply<T>> {
    return whileLate(key, () => this.#run<T>(step, [key], [crypto.randomUUID(), ""], {}, {}));
  }

  /** ../lua/lib/request.lua gives the layout. */
  #run<T>(
    step: Step,
    locks: string[],
    [token, subject]: [string, unknown],
    fields: object,
    { signal, timeout }: RequestOptions,
  ): Promise<Reply<T>> {
    const { database } = this;
    const { known } = database.rest;
    const keys: string[] = [];
    for (const kind of ["lock", "crowd2", "index2"] as const) {
      for (const key of locks) keys.push(database.name(kind, key));
    }
    keys.push(...step.keys);
    const request = { locks: locks.length, sent: known.storeTime(), seen: known.seen, ...fields };
    return database.rest.run<T>(step.script, keys, [token, subject, request, ...step.args], {
      key: locks[0],
      signal,
      timeout,
    });
  }
}
