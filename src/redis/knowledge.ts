import { DAY, now } from "../support/time.ts";
import { Hang } from "./hang.ts";
import { KeyLocking } from "./key_locking.ts";

/** The sendings of one script's body. */
export interface Body {
  /** How many the store has answered. */
  arrivals: number;
  /** Until this time, by `now()`, one is on its way. */
  expectedUntil: number;
}

/** What this process has learned of one database. It is plain data, so Workers may share it between requests. */
export class Knowledge {
  readonly keyLocking = new KeyLocking();
  readonly hang = new Hang();
  /** Whether a published message has arrived over a stream, or one that was due has not. */
  push: "unknown" | "works" | "silent" = "unknown";
  /** The channel that this process's waiters share when streams run short. */
  sharedChannel?: string;
  /** Whether it has ever sent a sync token to a client that keeps them. A reply that the SDK fakes brings none. */
  sendsSyncTokens?: boolean;
  /** The latest reading of the store's clock. */
  seen = 0;
  #bodies = new Map<string, Body>();
  /** The store's clock less `now()`, or a little under that. */
  #offset?: number;

  /** An estimate of the store's clock that errs early. Before its first reply, our own clock has to do. */
  storeTime(): number {
    return this.#offset === undefined ? Date.now() : Math.floor(now() + this.#offset);
  }

  noteClock(storeTime: number): void {
    this.#offset = storeTime - now();
    // A reading that is a day ahead of the clock was a mistake, which should not pin fences for ever.
    this.seen = this.seen > storeTime + DAY ? storeTime : Math.max(this.seen, storeTime);
  }

  bodyOf(hash: string): Body {
    return this.#bodies.get(hash) ?? this.#bodies.set(hash, { arrivals: 0, expectedUntil: 0 }).get(hash)!;
  }
}

const MOST_DATABASES = 256;
const byAddress = new Map<string, Knowledge>();
const byClient = new WeakMap<object, Knowledge>();

/** It is kept by URL and token if there are any, so that a client that is made for each request does not start afresh. */
export function knowledgeOf(identity: string | object): Knowledge {
  if (typeof identity !== "string") {
    return byClient.get(identity) ?? byClient.set(identity, new Knowledge()).get(identity)!;
  }
  const known = byAddress.get(identity);
  if (known) return known;
  if (byAddress.size >= MOST_DATABASES) byAddress.delete(byAddress.keys().next().value!);
  return byAddress.set(identity, new Knowledge()).get(identity)!;
}

/** Makes a table by name, of which each database has one in this process, however many Lockers use it. */
export function perScope<Value>(): (database: { scope: object }) => Map<string, Value> {
  const tables = new WeakMap<object, Map<string, Value>>();
  return ({ scope }) => tables.get(scope) ?? tables.set(scope, new Map()).get(scope)!;
}
