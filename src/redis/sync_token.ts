// Upstash may answer a plain read from a replica. Its client sends the sync token of its last reply with each request,
// and a replica answers only if it has all the writes that the token covers.
import type { RedisClient } from "./client.ts";

interface SyncingClient {
  readYourWritesSyncToken?: string;
  client?: { readYourWrites?: boolean };
}

/** Whether a database has ever sent a token to a client that keeps them. A reply that the SDK fakes brings none. */
const sendsTokens = new WeakMap<object, boolean>();
/** For each client, the newest token that a reply to us has brought, and the store's clock if that reply gave it. */
const newestOf = new WeakMap<object, { token: string; ranAt?: number }>();

/** Watches one client's sync token. */
export class SyncToken {
  #redis: SyncingClient;

  constructor(redis: RedisClient, private database: object) {
    this.#redis = redis as SyncingClient;
  }

  /** Whether the client has a token, or is new and will get one with its first reply. */
  get isInUse(): boolean {
    if (this.#redis.readYourWritesSyncToken) return true;
    return this.#keepsTokens && (sendsTokens.get(this.database) ?? true);
  }

  /**
   * The client takes the token of whichever reply comes last. So a slow reply, as to a renewal or to a heartbeat that
   * was given up, would set the token back while its caller holds a lock. This undoes that. Where the store's clock
   * does not say which of two requests ran first, one that was given up counts as the older.
   */
  async during<T>(
    reply: Promise<T>,
    call: { isAwaited: boolean },
    clockOf?: (reply: T) => number | undefined,
  ): Promise<T> {
    const before = newestOf.get(this.#redis);
    const result = await reply;
    const token = this.#redis.readYourWritesSyncToken;
    if (this.#keepsTokens && !sendsTokens.get(this.database)) sendsTokens.set(this.database, Boolean(token));
    if (!token) return result;
    const newest = newestOf.get(this.#redis);
    const ranAt = clockOf?.(result);
    const isOlder = ranAt && newest?.ranAt ? ranAt < newest.ranAt : !call.isAwaited;
    if (newest !== before && isOlder) this.#redis.readYourWritesSyncToken = newest!.token;
    else newestOf.set(this.#redis, { token, ranAt });
    return result;
  }

  get #keepsTokens(): boolean {
    return this.#redis.client?.readYourWrites === true;
  }
}
