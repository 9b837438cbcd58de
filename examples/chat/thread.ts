import type { Redis } from "@upstash/redis";

interface Message {
  id: string;
  text: string;
}

interface Reply {
  id: number;
  text: string;
  /** Why it was cut short, such as "stop", "superseded", "disconnected" or "failed". */
  stopped?: string;
}

export type Entry = Message & { role: "user" } | Reply & { role: "assistant" };

/** `after` is the number of the user's messages that the reply had read. */
type SavedReply = Reply & { after: number };

/**
 * A conversation, kept as two lists. A new message is saved before the reply that it stops, so one list would show
 * that reply under the wrong message.
 */
export class Thread {
  constructor(private redis: Redis, private name: string) {}

  async addMessage(id: string, text: string): Promise<void> {
    await this.redis.rpush<Message>(`${this.name}:messages`, { id, text });
  }

  async addReply(prompt: Entry[], reply: Reply): Promise<void> {
    const after = prompt.filter(({ role }) => role === "user").length;
    await this.redis.rpush<SavedReply>(`${this.name}:replies`, { ...reply, after });
  }

  async markStopped(messageIds: string[]): Promise<void> {
    await Promise.all(messageIds.map((id) => this.redis.sadd(`${this.name}:stopped`, id)));
  }

  async isStopped(messageId: string): Promise<boolean> {
    return await this.redis.sismember(`${this.name}:stopped`, messageId) === 1;
  }

  async endsWithOneOf(messageIds: string[]): Promise<boolean> {
    const last = (await this.read()).at(-1);
    return last?.role === "user" && messageIds.includes(last.id);
  }

  /** The page and the Redis client both resend a request that got no answer, so this skips the copies in each list. */
  async read(): Promise<Entry[]> {
    const [messages, replies] = await Promise.all([
      this.redis.lrange<{ id?: string; text: string }>(`${this.name}:messages`, 0, -1),
      this.redis.lrange<SavedReply>(`${this.name}:replies`, 0, -1),
    ]);
    const copiesById = Map.groupBy(messages, ({ id }, index) => id ?? `position-${index}`);
    const replyAfter = new Map(replies.map(({ after, ...reply }) => [after, reply]));
    return [...copiesById].flatMap(([id, [{ text }]], index): Entry[] => {
      const reply = replyAfter.get(index + 1);
      return [{ role: "user", id, text }, ...reply ? [{ role: "assistant" as const, ...reply }] : []];
    });
  }
}
