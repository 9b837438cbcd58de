import { uncachedFetch } from "../support/runtime.ts";

/** What edge-lock calls: an `@upstash/redis` client, or what `edge-lock/tcp` makes of another client. */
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

/** Hears one channel. */
export interface ChannelListener {
  /** Messages published from now on will arrive. */
  live(): void;
  message(text: string): void;
  /** The subscription failed, or ended by itself. */
  down(): void;
}

export interface Endpoint {
  /** Empty for a TCP client, as is `authorization`. */
  url: string;
  authorization: string;
  /** How to reach a store that is not on the network. */
  fetch?: typeof fetch;
  /** A TCP client's way to subscribe, in place of an event stream. It gives the function that unsubscribes. */
  subscribe?(channel: string, listener: ChannelListener): () => void;
}

/** The SDK's protected `client` field, which only this file reads. */
interface HttpClient {
  baseUrl: string;
  headers: HeadersInit;
  readYourWrites?: boolean;
  /** Only `memoryRedis` has it. */
  edgeLockFetch?: typeof fetch;
}

const httpClientOf = (redis: RedisClient) => (redis as { client?: HttpClient }).client;

export function keepsSyncTokens(redis: RedisClient): boolean {
  return httpClientOf(redis)?.readYourWrites === true;
}

/** Without one, waiters poll. */
export function endpointOf(redis: RedisClient): Endpoint | undefined {
  try {
    const { edgeLockEndpoint } = redis as { edgeLockEndpoint?: Endpoint };
    if (edgeLockEndpoint) return edgeLockEndpoint;
    const { baseUrl, headers, edgeLockFetch: fetch } = httpClientOf(redis)!;
    const authorization = new Headers(headers).get("authorization");
    return authorization ? { url: new URL(baseUrl).href.replace(/\/+$/, ""), authorization, fetch } : undefined;
  } catch {
    return undefined;
  }
}

/**
 * One URL may serve several databases, which it tells apart by the token. No address shows that two TCP clients reach
 * one database, since either may have sent SELECT.
 */
export function identityOf(endpoint: Endpoint): string | object {
  return endpoint.subscribe ? endpoint : `${endpoint.url} ${endpoint.authorization}`;
}

/** Sends a request past the user's client, so that `signal` can close it. */
export function post(
  { url, authorization, fetch: own }: Endpoint,
  path: string,
  init: { signal: AbortSignal; body?: string; headers?: Record<string, string> },
): Promise<Response> {
  const headers = { authorization, ...init.headers };
  return (own ?? uncachedFetch() ?? fetch)(url + path, { ...init, method: "POST", headers });
}
