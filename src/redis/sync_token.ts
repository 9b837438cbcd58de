// Upstash may answer a plain read from a replica. Its client sends the sync token of its last reply with each request,
// and a replica answers only if it has all the writes that the token covers.
import { keepsSyncTokens, type RedisClient } from "./client.ts";
import type { Knowledge } from "./knowledge.ts";

interface SyncingClient extends RedisClient {
  readYourWritesSyncToken?: string;
}

/** For each client, the newest token that a reply to us has brought, and the store's clock if that reply gave it. */
const newestOf = new WeakMap<object, { token: string; ranAt?: number }>();

/** Whether the client has a token, or is new and will get one with its first reply. */
export function usesSyncToken(redis: SyncingClient, known: Knowledge): boolean {
  if (redis.readYourWritesSyncToken) return true;
  return keepsSyncTokens(redis) && (known.sendsSyncTokens ?? true);
}

/**
 * The client takes the token of whichever reply comes last. So a slow reply, as to a renewal or to a heartbeat that
 * was given up, would set the token back while its caller holds a lock. This undoes that. Where the store's clock
 * does not say which of two requests ran first, one that was given up counts as the older.
 */
export async function keepNewestToken<T>(
  redis: SyncingClient,
  known: Knowledge,
  reply: Promise<T>,
  call: { isAwaited: boolean },
  clockOf?: (reply: T) => number | undefined,
): Promise<T> {
  const before = newestOf.get(redis);
  const result = await reply;
  const token = redis.readYourWritesSyncToken;
  if (keepsSyncTokens(redis)) known.sendsSyncTokens ||= Boolean(token);
  if (!token) return result;
  const newest = newestOf.get(redis);
  const ranAt = clockOf?.(result);
  const isOlder = ranAt && newest?.ranAt ? ranAt < newest.ranAt : !call.isAwaited;
  if (newest !== before && isOlder) redis.readYourWritesSyncToken = newest!.token;
  else newestOf.set(redis, { token, ranAt });
  return result;
}
