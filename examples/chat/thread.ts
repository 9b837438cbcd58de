import type { Redis } from "@upstash/redis";

export interface Entry {
  role: "user" | "assistant";
  text: string;
  /** A reply's id. */
  id?: number;
  /** Why a reply was cut short. */
  stopped?: string;
}

/** `after` is the number of the user's messages that the reply had read. */
type SavedReply = Omit<Entry, "role"> & { after: number };

/**
 * A conversation, kept as two lists. A new message is saved before the reply that it stops, so one list would show
 * that reply under the wrong message.
 */
export class Thread {
  constructor(private redis: Redis, private name: string) {}

  async addMessage(text: string): Promise<void> {
    await this.redis.rpush(`${this.name}:messages`, { text });
  }

  async addReply(prompt: Entry[], reply: Omit<Entry, "role">): Promise<void> {
    const after = prompt.filter(({ role }) => role === "user").length;
    await this.redis.rpush<SavedReply>(`${this.name}:replies`, { ...reply, after });
  }

  async read(): Promise<Entry[]> {
    const [messages, replies] = await Promise.all([
      this.redis.lrange<{ text: string }>(`${this.name}:messages`, 0, -1),
      this.redis.lrange<SavedReply>(`${this.name}:replies`, 0, -1),
    ]);
    return messages.flatMap(({ text }, index): Entry[] => [
      { role: "user", text },
      ...replies
        .filter(({ after }) => after === index + 1)
        .map(({ id, text, stopped }): Entry => ({ role: "assistant", id, text, stopped })),
    ]);
  }
}
