import { DAY, now } from "../support/time.ts";

/** What this process has learned of one database. It is plain data, so Workers may share it between requests. */
export class Knowledge {
  /** Whether scripts carry the `allow-key-locking` flag. */
  keyLocking = true;
  /** Whether a published message has arrived over a stream, or one that was due has not. */
  push: "unknown" | "works" | "silent" = "unknown";
  /** The channel that this process's waiters share when streams run short. */
  sharedChannel?: string;
  /** The latest reading of the store's clock. */
  seen = 0;
  /** By a script's hash: how often its body has been sent, or Infinity once the store has it. */
  readonly bodiesSent = new Map<string, number>();
  /** The store's clock less `now()`, or a little under that. */
  #offset?: number;
  #publishing: "with the flag" | "without the flag" | "refused" = "with the flag";

  /** An estimate of the store's clock that errs early. Before its first reply, our own clock has to do. */
  storeTime(): number {
    return this.#offset === undefined ? Date.now() : Math.floor(now() + this.#offset);
  }

  noteClock(storeTime: number): void {
    this.#offset = storeTime - now();
    // A reading that is a day ahead of the clock was a mistake, which should not pin fences for ever.
    this.seen = this.seen > storeTime + DAY ? storeTime : Math.max(this.seen, storeTime);
  }

  /** A script could not publish. The flag may be why, so it is dropped, and taken back if that does not help. */
  noteUnpublished(wasFlagged: boolean): void {
    if (wasFlagged && this.#publishing === "with the flag") {
      this.#publishing = "without the flag";
      this.keyLocking = false;
    } else if (!wasFlagged && this.#publishing === "without the flag") {
      this.#publishing = "refused";
      this.keyLocking = true;
    }
  }
}

const MOST_DATABASES = 256;
const byDatabase = new Map<unknown, Knowledge>();

/** It is kept by URL, so that a client that is made for each request does not start afresh. */
export function knowledgeOf(identity: unknown): Knowledge {
  const known = byDatabase.get(identity);
  if (known) return known;
  if (byDatabase.size >= MOST_DATABASES) byDatabase.delete(byDatabase.keys().next().value);
  return byDatabase.set(identity, new Knowledge()).get(identity)!;
}
