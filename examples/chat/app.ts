// One reply at a time for each thread, on any number of servers. A new message, or Stop, ends the running reply.
import type { Redis } from "@upstash/redis";
import { createTextStreamResponse, streamText } from "npm:ai@^7.1.5";
import { type Context, Hono, type Next } from "hono";
import { type Lease, Locker, LockInterruptedError, serialize } from "edge-lock";
import { mockModel } from "./model.ts";
import { Thread } from "./thread.ts";

type App = { Variables: { locker: Locker; thread: Thread } };

const LONGEST_MESSAGE = 2_000;
const BAD_ID = "A message's id is 1 to 64 letters, digits or dashes.";
const isId = (id: unknown) => typeof id === "string" && /^[\w-]{1,64}$/.test(id);
const bodyOf = async (c: Context) => await c.req.json().catch(() => null) ?? {};
const key = (c: Context) => `thread:${c.req.param("id")}`;

export function chatApp(newClient: () => Redis) {
  const latestWins = serialize<App>({ locker: (c) => c.var.locker, key, supersede: true });

  return new Hono<App>()
    .basePath("/threads/:id{[\\w-]+}")
    .use((c, next) => {
      // The lock and the thread share a client of this request's own, so a reply reads all that was saved before it.
      const redis = newClient();
      c.set("locker", new Locker({ redis }));
      c.set("thread", new Thread(redis, key(c)));
      return next();
    })
    .get("/", async (c) => c.json(await c.var.thread.read()))
    .post("/messages", saveMessage, latestWins, (c) => reply(c.var.thread, c.var.lease))
    .post("/stop", stopReply);
}

/** This runs before the lock, since a request that is interrupted in the queue never reaches its handler. */
async function saveMessage(c: Context<App>, next: Next) {
  const { text, id = crypto.randomUUID() } = await bodyOf(c);
  const refuse = (detail: string) => c.json({ detail }, 400);
  if (typeof text !== "string" || !text.trim()) return refuse("Type a message first.");
  if ([...text].length > LONGEST_MESSAGE) return refuse(`A message can have at most ${LONGEST_MESSAGE} characters.`);
  if (!isId(id)) return refuse(BAD_ID);
  await c.var.thread.addMessage(id, text);
  // A copy that comes late must not stop the reply to a newer message.
  return await c.var.thread.endsWithOneOf([id]) ? next() : c.body(null, 204);
}

/** An interruption misses a message that has yet to reach the lock. So Stop first marks the messages that it means. */
async function stopReply(c: Context<App>) {
  const { messages = [], resent } = await bodyOf(c);
  if (!Array.isArray(messages) || !messages.every(isId)) return c.json({ detail: BAD_ID }, 400);
  await c.var.thread.markStopped(messages);
  if (resent && !await c.var.thread.endsWithOneOf(messages)) return c.json({ stopped: false });
  return c.json({ stopped: await c.var.locker.interrupt(key(c), { reason: "stop" }) });
}

/** Answers the thread's last message, which may be newer than this request's own. */
async function reply(thread: Thread, lease: Lease): Promise<Response> {
  const prompt = await thread.read();
  const last = prompt.at(-1);
  if (last?.role !== "user" || await thread.isStopped(last.id)) return new Response(null, { status: 204 });

  let text = "";
  let hasFailed = false;
  const { textStream } = streamText({
    model: mockModel(),
    messages: prompt.filter(({ text }) => text).map(({ role, text }) => ({ role, content: text })),
    abortSignal: lease.signal, // Versions 5 and 6 of `ai` need the signal in docs/interrupting.md instead.
    onError({ error }) {
      console.error(error);
      hasFailed = true;
    },
  });

  const saving = new TransformStream<string, string>({
    transform(words, controller) {
      text += words;
      controller.enqueue(words);
    },
    // The body ends only after this, and `serialize` keeps the lock until then. So the next reply reads this one.
    async flush() {
      const { reason: error } = lease.signal;
      const interruption = error instanceof LockInterruptedError ? error.reason ?? "interrupted" : undefined;
      if (interruption && !text) return;
      // Requests can reach the lock out of order. With no newer message, the one that took over answers this one again.
      if (interruption === "superseded" && (await thread.read()).length === prompt.length) return;
      lease.throwIfLost();
      await thread.addReply(prompt, { id: lease.fence, text, stopped: hasFailed || !text ? "failed" : interruption });
    },
  });
  return createTextStreamResponse({
    stream: textStream.pipeThrough(saving),
    // Local workerd would compress the text, and hold it back until the end.
    headers: { "Reply-Id": `${lease.fence}`, "Reply-To": last.id, "Content-Encoding": "identity" },
  });
}
