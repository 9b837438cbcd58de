// What the manual's Stop recipe leaves to its reader: a real provider package, and a thread in Redis.
import process from "node:process";
import { LockInterruptedError } from "edge-lock";
import { createOpenAICompatible } from "provider";

export const model = createOpenAICompatible({ name: "local", baseURL: process.env.PROVIDER_URL })("model");

/** A sorted set. Each message has a whole number as its score, and its reply has a half more. */
const thread = (c) => `messages:${c.req.param("id")}`;

export const loadMessages = (c) => c.var.redis.zrange(thread(c), 0, -1);

export async function saveMessage(c, next) {
  const score = await c.var.redis.incr(`count:${c.req.param("id")}`);
  await c.var.redis.zadd(thread(c), { score, member: { role: "user", content: await c.req.text() } });
  await next();
}

export async function saveReply(c, messages, content) {
  const { reason: error } = c.var.lease.signal;
  const reason = error ? [error instanceof LockInterruptedError, error.name, error.code, error.reason] : [];
  await c.var.redis.set(`reason:${c.req.param("id")}`, reason);
  const score = messages.filter(({ role }) => role === "user").length + 0.5;
  await c.var.redis.zadd(thread(c), { score, member: { role: "assistant", content } });
}
