// One reply at a time for each thread, on any number of servers. A new message, or Stop, ends the running reply.
import type { Redis } from "@upstash/redis";
import { createTextStreamResponse, streamText } from "npm:ai@^7.1.5";
import { type Context, Hono, type Next } from "hono";
import { type Lease, Locker, LockInterruptedError, serialize } from "edge-lock";
import { mockModel } from "./model.ts";
import { Thread } from "./thread.ts";

const LONGEST_MESSAGE = 2_000;

export function chatApp(redis: Redis) {
  const locker = new Locker({ redis });
  const key = (c: Context) => `thread:${c.req.param("id")}`;
  const threadOf = (c: Context) => new Thread(redis, key(c));

  // This runs before the lock, since a request that is interrupted in the queue never reaches its handler.
  async function saveMessage(c: Context, next: Next) {
    const text = (await c.req.json().catch(() => null))?.text;
    if (typeof text !== "string" || !text.trim() || text.length > LONGEST_MESSAGE) {
      return c.json({ detail: `Send JSON with a "text" of 1 to ${LONGEST_MESSAGE} characters.` }, 400);
    }
    await threadOf(c).addMessage(text);
    await next();
  }

  return new Hono()
    .basePath("/threads/:id{[\\w-]+}")
    .get("/", async (c) => c.json(await threadOf(c).read()))
    .post("/messages", saveMessage, serialize({ locker, key, supersede: true }), (c) => reply(threadOf(c), c.var.lease))
    .post("/stop", async (c) => c.json({ stopped: await locker.interrupt(key(c), { reason: "stop" }) }));
}

async function reply(thread: Thread, lease: Lease): Promise<Response> {
  const entries = await thread.read();
  const prompt = entries.slice(0, entries.findLastIndex(({ role }) => role === "user") + 1);
  const { textStream } = streamText({
    model: mockModel(),
    messages: prompt.filter(({ text }) => text).map(({ role, text }) => ({ role, content: text })),
    abortSignal: lease.signal,
  });

  let text = "";
  const saving = new TransformStream<string, string>({
    transform(words, controller) {
      text += words;
      controller.enqueue(words);
    },
    // The body ends only after this, and `serialize` keeps the lock until then. So the next reply reads this one.
    async flush() {
      lease.throwIfLost();
      const { reason: error } = lease.signal;
      const stopped = error instanceof LockInterruptedError ? error.reason ?? "interrupted" : undefined;
      await thread.addReply(prompt, { id: lease.fence, text, stopped });
    },
  });
  return createTextStreamResponse({
    stream: textStream.pipeThrough(saving),
    // Local workerd would compress the text, and hold it back until the end.
    headers: { "Reply-Id": `${lease.fence}`, "Content-Encoding": "identity" },
  });
}
