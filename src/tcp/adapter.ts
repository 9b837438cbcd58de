import type { Endpoint, RedisClient } from "../redis/client.ts";
import { type OpenConnection, Subscriber } from "./subscriber.ts";

export type Command = "eval" | "evalsha" | "get" | "scan";

/** What differs between the client libraries. */
export interface Driver {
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
  off(event: string, listener: () => void): this;
}

const adapters = new WeakMap<object, RedisClient>();
let made = 0;

/** A client has one adapter, so its Lockers share one connection for wake-ups, and what they know of the database. */
export function adapt(client: Emitter, driver: Driver): RedisClient {
  return adapters.get(client) ?? adapters.set(client, newAdapter(client, driver)).get(client)!;
}

function newAdapter(client: Emitter, driver: Driver): RedisClient {
  const { keyPrefix } = driver;
  const send = (command: Command, args: string[]) => driver.send(command, args).catch(explain);
  const named = (key: string) => driver.addsPrefix ? key : keyPrefix + key;
  const run = (command: Command) => (script: string, keys: string[], args: string[]) =>
    send(command, [script, String(keys.length), ...keys.map(named), ...args]);

  let subscriber: Subscriber | undefined;
  const disconnect = () => subscriber?.close();
  const edgeLockEndpoint: Endpoint = {
    // No address tells that two clients reach one database, since either may have sent SELECT.
    url: `tcp:${++made}`,
    authorization: "",
    subscribe(channel, listener) {
      if (!subscriber) {
        subscriber = new Subscriber(driver.openConnection, () => {
          client.off("end", disconnect);
          subscriber = undefined;
        });
        client.on("end", disconnect);
      }
      return subscriber.listen(channel, listener);
    },
  };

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
  return Object.assign(commands, { edgeLockEndpoint, readYourWritesSyncToken: driver.caches ? "cache" : "" });
}

/** Gives the libraries' errors the names that redis/failure.ts sorts by. The original may hold the whole command. */
function explain(error: Error): never {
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
