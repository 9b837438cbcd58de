import { Buffer } from "node:buffer";
import { Redis } from "@upstash/redis";
import { createEmbedded, needs } from "./embedded.ts";
import { type Command, encode, type Reply, toCommand } from "./protocol.ts";
import { translate } from "./scripts.ts";

/** An `@upstash/redis` client whose database is in this process. */
export type MemoryRedis = Redis & AsyncDisposable & {
  /** Drops the data, and ends the wake-up streams. Later commands fail. */
  close(): Promise<void>;
};

/**
 * Makes a new, empty database in this process, and gives an `@upstash/redis` client of it. It runs the real scripts on
 * the embedded Redis (`js-redis-server`), with wake-ups. It opens no socket and has no timer of its own, and its clock
 * is `Date.now()`, so it follows fake timers.
 *
 * @example
 * ```ts
 * import { Locker } from "edge-lock";
 * import { memoryRedis } from "edge-lock/testing";
 *
 * await using redis = await memoryRedis();
 * await new Locker({ redis }).withLock("report", () => {});
 * ```
 *
 * @throws {Error} If `js-redis-server` is not installed.
 */
export async function memoryRedis(): Promise<MemoryRedis> {
  const database = await openDatabase();
  const requester = {
    baseUrl: `memory://${crypto.randomUUID()}`,
    headers: { authorization: "Bearer memory" },
    edgeLockFetch: (url: string) => Promise.resolve(database.subscribe(url.split("/subscribe/")[1])),
    async request({ path, body }: { path?: string[]; body?: unknown }) {
      if (!path?.length) return await database.run(toCommand(body));
      // The commands start in one turn, so nothing falls between them.
      return await Promise.all((body as unknown[]).map((command) => database.run(toCommand(command))));
    },
  };
  const redis = new Redis(requester as never);
  return Object.assign(redis, { close: database.close, [Symbol.asyncDispose]: database.close });
}

/** The database behind the client. */
export async function openDatabase() {
  const { InMemoryRedisClient } = await needs("js-redis-server", () => import("js-redis-server"));
  const { state: server, executor } = await createEmbedded({ activeExpiryIntervalMs: false });
  const client = new InMemoryRedisClient({ server, executor, returnBuffers: true } as never);
  const endStreams = new Set<() => void>();

  return {
    data: server.getDatabase(0),

    async run(original: Command): Promise<Reply> {
      try {
        const { command, hash } = translate(original);
        const result = await client.command(...command);
        return { result: hash ?? encode(result, false) };
      } catch (error) {
        return { error: (error as Error).message };
      }
    },

    subscribe(channel: string): Response {
      let stop: () => void;
      let end: () => void;
      const body = new ReadableStream<Uint8Array>({
        start(controller) {
          const send = (data: string) => controller.enqueue(Buffer.from(`data: ${data}\n\n`));
          const unsubscribe = server.pubsubBroker
            .subscribe(Buffer.from(channel), ({ message }) => send(`message,${channel},${message}`));
          stop = () => {
            unsubscribe();
            endStreams.delete(end);
          };
          end = () => {
            stop();
            controller.close();
          };
          endStreams.add(end);
          send(`subscribe,${channel},1`);
        },
        cancel: () => stop(),
      });
      return new Response(body);
    },

    close(): Promise<void> {
      for (const end of endStreams) end();
      client.close();
      server.close();
      return Promise.resolve();
    },
  };
}
