import type { Command } from "./protocol.ts";

const READS = /^(GET|MGET|EXISTS|P?TTL|TYPE|SCAN|KEYS|PING|ECHO|TIME|INFO|DBSIZE|STRLEN)$/;

interface Overwritten {
  /** The number of the write that may have changed it, and that write's time. */
  write: number;
  at: number;
  /** The reply to a GET just before. */
  before: Promise<unknown>;
}

/** What a replica that lags would answer to GET. Each write has a number, which is the client's sync token. */
export class Replica {
  #writes = 0;
  #history = new Map<string, Overwritten[]>();

  get syncToken(): string {
    return String(this.#writes);
  }

  /** Call it before the command runs. `read` is given while a replica lags, and gives a key's present reply. */
  note(command: Command, read?: (key: string) => Promise<unknown>): void {
    if (READS.test(command[0])) return;
    const write = ++this.#writes;
    if (!read) return this.#history.clear();
    const keys = /^EVAL/.test(command[0]) ? command.slice(3, 3 + Number(command[2])) : command.slice(1, 2);
    for (const key of keys) {
      const entry = { write, at: performance.now(), before: read(key) };
      this.#history.set(key, [...this.#history.get(key) ?? [], entry]);
    }
  }

  /** The key's reply of `lag` milliseconds ago, if it has been written since, but no older than the sync token. */
  staleReply(key: string, lag: number, syncToken: string): Promise<unknown> | undefined {
    const since = performance.now() - lag;
    return this.#history.get(key)?.find(({ write, at }) => at > since && write > Number(syncToken))?.before;
  }
}
