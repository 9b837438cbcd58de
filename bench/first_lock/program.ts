import { Redis } from "@upstash/redis/cloudflare";

/** A Worker whose POST acquires and releases a new key, and answers with the milliseconds that this took. */
export function firstLock(section: (redis: Redis, key: string) => Promise<void>) {
  return {
    async fetch(request: Request, store: { url: string; token: string }): Promise<Response> {
      if (request.method !== "POST") return new Response("");
      const started = performance.now();
      await section(new Redis(store), crypto.randomUUID());
      return new Response(`${performance.now() - started}`);
    },
  };
}
