// Upstash may answer a plain read from a replica. Its client sends the sync token of its last reply with each request,
// and a replica answers only if it has all the writes that the token covers.
import type { RedisClient } from "./client.ts";

interface SyncingClient {
  readYourWritesSyncToken?: string;
  client?: { readYourWrites?: boolean };
}

/** The databases whose last reply brought no token to a client that keeps them. */
const sendsNone = new WeakSet<object>();

/** Watches one client's sync token. */
export class SyncToken {
  #redis: SyncingClient;
  #sent = 0;
  /** The last-sent request that has been answered, and the token that it brought. */
  #latest = { request: 0, token: "" };

  constructor(redis: RedisClient, private database: object) {
    this.#redis = redis as SyncingClient;
  }

  /** Whether the client has a token, or is new and will get one with its first reply. */
  get isInUse(): boolean {
    return Boolean(this.#redis.readYourWritesSyncToken || this.#keepsTokens && !sendsNone.has(this.database));
  }

  /**
   * The client takes the token of whichever reply comes last. So the slow reply to a request that was given up, such
   * as a heartbeat, would set the token back while its caller holds the lock. This undoes that.
   */
  async during<T>(reply: Promise<T>, call: { isAwaited: boolean }): Promise<T> {
    const request = ++this.#sent;
    const result = await reply;
    const token = this.#redis.readYourWritesSyncToken ?? "";
    if (token) sendsNone.delete(this.database);
    else if (this.#keepsTokens) sendsNone.add(this.database);
    if (request > this.#latest.request) this.#latest = { request, token };
    else if (!call.isAwaited && this.#latest.token) this.#redis.readYourWritesSyncToken = this.#latest.token;
    return result;
  }

  get #keepsTokens(): boolean {
    return this.#redis.client?.readYourWrites === true;
  }
}
