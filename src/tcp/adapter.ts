import type { Endpoint, RedisClient } from "../redis/client.ts";
import { knowledgeOf } from "../redis/knowledge.ts";
import { type OpenConnection, Subscriber } from "./subscriber.ts";

export type Command = "eval" | "evalsha" | "get" | "scan";

/** What differs between the client libraries. */
export interface Driver {
  /** The same object for every view of one client. */
  client: Emitter;
  host: unknown;
  isClosed(): boolean;
  send(command: Command, args: string[]): Promise<unknown>;
  /** What the client puts before each key of the user's own commands. */
  keyPrefix: string;
  /** Whether `send` adds that prefix to a command's keys. */
  addsPrefix: boolean;
  /** Whether the client may answer the user's reads from a cache of its own. */
  caches: boolean;
  openConnection: OpenConnection;
}

export interface Emitter {
  on(event: string, listener: (...args: string[]) => void): this;
}

const endpoints = new WeakMap<object, Endpoint>();

export function adapt(driver: Driver): RedisClient {
  const { keyPrefix } = driver;
  const send = (command: Command, args: string[]) => driver.send(command, args).catch(explain);
  const named = (key: string) => driver.addsPrefix ? key : keyPrefix + key;
  const run = (command: Command) => (script: string, keys: string[], args: string[]) =>
    send(command, [script, String(keys.length), ...keys.map(named), ...args]);

  const commands: RedisClient = {
    eval: run("eval"),
    evalsha: run("evalsha"),
    get: (key) => send("get", [named(key)]),
    async scan(cursor, { match, count }) {
      const pattern = keyPrefix.replace(/[\\*?[\]]/g, "\\$&") + match;
      const [next, names] = await send("scan", [cursor, "MATCH", pattern, "COUNT", String(count)]) as string[][];
      return [next, names.map((name) => name.slice(keyPrefix.length))];
    },
  };
  // A cache learns of writes on the client's own connection, which a wake-up may overtake. So such a client is treated
  // like one with a sync token: it has the reply to a script before its caller enters.
  const readYourWritesSyncToken = driver.caches ? "cache" : "";
  return Object.assign(commands, { readYourWritesSyncToken, edgeLockEndpoint: endpointFor(driver) });
}

/** A client has one endpoint, so its Lockers share one connection for wake-ups, and what they know of the database. */
function endpointFor({ client, host, isClosed, openConnection }: Driver): Endpoint {
  if (endpoints.has(client)) return endpoints.get(client)!;
  let subscriber: Subscriber | undefined;
  let isWatching = false;
  const disconnect = () => subscriber?.close();
  const endpoint: Endpoint = {
    url: "",
    authorization: "",
    subscribe(channel, listener) {
      // This listener is never removed. node-redis miscounts listeners, so removing ours can drop the user's too.
      if (!isWatching) client.on("end", disconnect);
      isWatching = true;
      // The reply that began this wait may have been the client's last.
      if (isClosed()) queueMicrotask(disconnect);
      subscriber ??= new Subscriber(openConnection, () => subscriber = undefined);
      return subscriber.listen(channel, listener);
    },
  };
  // Only Upstash knows the flag. Finding that out would cost each client two round trips, one with a script's body.
  if (!/\.upstash\.io$/i.test(String(host))) knowledgeOf(endpoint).keyLocking.giveUp();
  endpoints.set(client, endpoint);
  return endpoint;
}

/** Gives the libraries' errors the names that redis/failure.ts sorts by. The original may hold the whole command. */
export function explain(error: Error): never {
  // Some have no message. A Redis that does not know HELLO quotes its arguments, and one is the password.
  let message = (error.message || error.constructor.name).split(", with args beginning")[0];
  if (/^(CROSSSLOT|MOVED) /.test(message)) message += ": edge-lock does not work on a Redis Cluster";
  if (message === "The client is closed") message += ": call its connect() first";
  const isReply = /^[A-Z]{3,} /.test(message);
  const name = isReply ? "ReplyError" : /^(Command timed out|TimeoutError)/.test(message) ? "TimeoutError" : "Error";
  throw Object.assign(new Error(message), { name });
}

export function refuse(what: string, instead: string): never {
  throw new TypeError(`edge-lock does not work with ${what}: ${instead}`);
}

export function refuseCluster(): never {
  refuse("a Redis Cluster", "one script uses keys of several hash slots, so give it a client of a single primary");
}
