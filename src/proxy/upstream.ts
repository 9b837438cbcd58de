import { Buffer } from "node:buffer";
import type { Redis } from "ioredis";
import { type Command, encode, Refusal, type Reply } from "./protocol.ts";
import { type Mishaps, translate } from "./scripts.ts";

// These block, or change the state of a connection that all requests share.
const UNSUPPORTED =
  /^(BLPOP|BRPOP|BRPOPLPUSH|BLMOVE|BLMPOP|BZPOPMIN|BZPOPMAX|BZMPOP|WAIT|(UN)?WATCH|MULTI|EXEC|DISCARD|[PS]?(UN)?SUBSCRIBE|MONITOR|SELECT|AUTH|HELLO|RESET|QUIT|CLIENT|SHUTDOWN|P?SYNC)$/;

export interface RunOptions {
  base64?: boolean;
  /** Hands flagged scripts to Redis as they are, for it to reject. */
  rejectKeyLocking?: boolean;
  mishaps?: Mishaps;
  /** Remembers what writes replace, so that later reads can lag. */
  keepsHistory?: boolean;
  /** How far behind a GET may be, and the last write that its client has seen. */
  lag?: number;
  syncToken?: string;
}

/** The proxy's two connections to Redis: one for commands, one for all subscriptions. */
export class Upstream {
  #commands: Redis;
  #subscriber: Redis;
  #listeners = new Map<string, Set<(message: string) => void>>();
  #replica = new Replica();

  constructor(Client: typeof Redis, url: string) {
    const options = {
      lazyConnect: true,
      enableOfflineQueue: false,
      maxRetriesPerRequest: 0,
      autoResendUnfulfilledCommands: false,
      retryStrategy: () => 100,
    };
    // A connection's failure reaches the client through each command that it fails.
    this.#commands = new Client(url, options).on("error", () => {});
    this.#subscriber = new Client(url, options).on("error", () => {});
    this.#subscriber.on("message", (channel: string, message: string) => {
      for (const listener of this.#listeners.get(channel) ?? []) listener(message);
    });
  }

  get syncToken(): string {
    return this.#replica.syncToken;
  }

  async connect(): Promise<void> {
    await Promise.all([this.#commands.connect(), this.#subscriber.connect()]);
  }

  async run(original: Command, options: RunOptions = {}): Promise<Reply> {
    const { base64 = false, lag, syncToken = "" } = options;
    try {
      const { command: [name, ...args], hash } = this.#prepare(original, options);
      const stale = lag && name === "GET" && this.#replica.staleReply(args[0], lag, syncToken);
      const result = await (stale || this.#commands.callBuffer(name, args));
      return { result: encode(hash ? Buffer.from(hash) : result, base64) };
    } catch (error) {
      return { error: describe(error) };
    }
  }

  /** Writes the commands to Redis in one piece, which is much cheaper than a system call for each. */
  runAll(commands: Command[], options: RunOptions): Promise<Reply[]> {
    const { stream } = this.#commands;
    stream.cork();
    const replies = commands.map((command) => this.run(command, options));
    stream.uncork();
    return Promise.all(replies);
  }

  async transact(commands: Command[], options: RunOptions): Promise<Reply[]> {
    const prepared = commands.map((command) => this.#prepare(command, options));
    // Sent in one turn of the event loop, so no other request's command falls inside the transaction.
    const queued = [["MULTI"], ...prepared.map(({ command }) => command)]
      .map(([name, ...args]) => this.#commands.callBuffer(name, args).then(() => "", describe));
    const executed = this.#commands.callBuffer("EXEC").catch(describe);
    const [problems, results] = await Promise.all([Promise.all(queued), executed]);
    if (!Array.isArray(results)) throw new Refusal(400, problems.find(Boolean) ?? String(results));
    return results.map((result, i) => {
      const { hash } = prepared[i];
      if (result instanceof Error) return { error: result.message };
      return { result: encode(hash ? Buffer.from(hash) : result, options.base64 ?? false) };
    });
  }

  /** Resolves, once Redis has confirmed, to the function that unsubscribes. */
  async subscribe(channel: string, listener: (message: string) => void): Promise<() => void> {
    const listeners = this.#listeners.get(channel) ?? new Set();
    this.#listeners.set(channel, listeners.add(listener));
    const unsubscribe = () => {
      if (!listeners.delete(listener) || listeners.size) return;
      this.#listeners.delete(channel);
      this.#subscriber.unsubscribe(channel).catch(() => {});
    };
    try {
      await this.#subscriber.subscribe(channel);
      return unsubscribe;
    } catch (error) {
      unsubscribe();
      throw new Refusal(400, describe(error));
    }
  }

  async close(): Promise<void> {
    await Promise.all([this.#commands, this.#subscriber].map((connection) => {
      const open = connection.status === "ready";
      const ended = open && new Promise((resolve) => connection.once("end", resolve));
      connection.disconnect();
      return ended;
    }));
  }

  #prepare(command: Command, options: RunOptions): { command: Command; hash?: string } {
    const blocks = /^XREAD/.test(command[0]) && command.some((arg) => /^block$/i.test(arg));
    if (blocks || UNSUPPORTED.test(command[0])) {
      throw new Refusal(400, `ERR Command is not available over REST: '${command[0]}'`);
    }
    const read = (key: string) => this.#commands.getBuffer(key).catch(() => null);
    this.#replica.note(command, options.keepsHistory ? read : undefined);
    return options.rejectKeyLocking ? { command } : translate(command, options.mishaps);
  }
}

function describe(error: unknown): string {
  const { name, message } = error as Error;
  return name === "ReplyError" || error instanceof Refusal ? message : `ERR the proxy cannot reach Redis: ${message}`;
}

const READS = /^(GET|MGET|EXISTS|P?TTL|TYPE|SCAN|KEYS|PING|ECHO|TIME|INFO|DBSIZE|STRLEN)$/;

/** What a replica that lags would answer to GET. Each write has a number, which is the client's sync token. */
export class Replica {
  #writes = 0;
  /** By key: each write that may have changed it, that write's time, and the reply to a GET just before. */
  #history = new Map<string, { write: number; at: number; before: Promise<unknown> }[]>();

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
      if (!this.#history.has(key)) this.#history.set(key, []);
      this.#history.get(key)!.push({ write, at: performance.now(), before: read(key) });
    }
  }

  /** The key's reply of `lag` milliseconds ago, if it has been written since, but no older than the sync token. */
  staleReply(key: string, lag: number, syncToken: string): Promise<unknown> | undefined {
    const since = performance.now() - lag;
    return this.#history.get(key)?.find(({ write, at }) => at > since && write > Number(syncToken))?.before;
  }
}
