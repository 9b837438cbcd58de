/** The part of an `@upstash/redis` client that edge-lock calls. The client of each of its entry points fits. */
export interface RedisClient {
  /** Runs a script. */
  eval(script: string, keys: string[], args: string[]): Promise<unknown>;
  /** Runs a script that the server already has. */
  evalsha(sha1: string, keys: string[], args: string[]): Promise<unknown>;
  /** Reads a string. */
  get(key: string): Promise<unknown>;
  /** Reads one page of key names. */
  scan(cursor: never, options: { match: string; count: number }): Promise<unknown>;
}

export interface Endpoint {
  url: string;
  authorization: string;
  /** How to reach a store that is not on the network. */
  fetch?: typeof fetch;
}

interface HttpClient {
  baseUrl: string;
  headers: HeadersInit;
  /** Only `memoryRedis` has it. */
  edgeLockFetch?: typeof fetch;
}

/** The one place that reads the SDK's protected `client` field. Without it, waiters poll. */
export function endpointOf(redis: RedisClient): Endpoint | undefined {
  try {
    const { baseUrl, headers, edgeLockFetch: fetch } = (redis as unknown as { client: HttpClient }).client;
    const authorization = new Headers(headers).get("authorization");
    return authorization ? { url: new URL(baseUrl).href.replace(/\/+$/, ""), authorization, fetch } : undefined;
  } catch {
    return undefined;
  }
}

/** One URL may serve several databases, which it tells apart by the token. */
export function identityOf({ url, authorization }: Endpoint): string {
  return `${url} ${authorization}`;
}
