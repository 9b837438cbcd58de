import { LockBusyError } from "../lock/errors.ts";
import { quickHash } from "../support/hash.ts";
import type { Source } from "../redis/channels.ts";
import type { Database } from "../redis/database.ts";
import { unreadable } from "../redis/failure.ts";
import { list } from "../redis/reply.ts";
import { idOf, type Step } from "../lock/store/protocol.ts";
import { runOnLock } from "../lock/store/redis_store.ts";
import { BURST_ADD, BURST_BEGIN, BURST_CONTROL, BURST_END, BURST_READ, BURST_REPORT } from "../generated/debounce.ts";

/** Times are whole milliseconds. */
export interface BurstTerms {
  quiet: number;
  maxWait: number;
  keep: number;
  attempts?: number;
}

/** The state of a burst, as a reply or a wake-up gives it. Items are known by their numbers. */
export interface View {
  /** Names the burst, since others may share its channel. */
  id: string;
  /** Rises with each change. */
  version: number;
  /** `run` has been called with the items up to this one. */
  taken: number;
  /** A runner has been granted the items up to this one. It may never call `run`. */
  granted: number;
  /** The items up to this one are due now. */
  ripe: number;
  cancelled?: { after: number; last: number };
  /** The last item of the run after that. */
  leader: number;
  isRunning: boolean;
  /** Milliseconds until that run is due, and until it is due however many calls come. */
  due: number;
  latest: number;
}

/** Where a call waits: for a run to have the item with this number. */
export interface Place {
  number: number;
  view: View;
  /** The item is another call's, which gets the first try. */
  standsBy?: boolean;
}

/** Where to wait for all items up to `last`. It is never at a cancelled one, since that wait would be over at once. */
export function placeUpTo(last: number, view: View): Place {
  return { number: isCancelled(last, view) ? view.cancelled!.after : last, view };
}

/** Whether a run has had the item, or it was cancelled. */
export function isSettled(number: number, view: View): boolean {
  return number <= view.taken || isCancelled(number, view);
}

function isCancelled(number: number, { cancelled }: View): boolean {
  return cancelled !== undefined && cancelled.after < number && number <= cancelled.last;
}

/** What a runner is granted, with the first page of the items. lua/lib/run.lua explains `failures` and `message`. */
export interface Batch {
  first: number;
  last: number;
  largest: number;
  items: (string | false)[];
  /** Other calls may be waiting to hear that a run has these items. */
  hasCompany?: true;
  failures?: number[];
  message?: string;
}

/** How a runner's lease ends. With `givenUp`, the items up to that one leave, and its others wait for a run again. */
export interface Ending {
  how: "succeeded" | "threw" | "unused";
  message?: string;
  givenUp?: number;
}

/** One call's part in a key's burst. lua/lib/burst.lua gives the format. */
export class BurstState {
  readonly lockKey: string;
  #name: string;
  #terms: object;

  constructor(readonly database: Database, key: string, terms: BurstTerms) {
    this.lockKey = `debounce:${key}`;
    this.#name = database.name("burst1", key);
    this.#terms = { ...terms, call: crypto.randomUUID(), channel: quickHash(this.#name) };
  }

  async add(json: string, signal?: AbortSignal): Promise<Place> {
    type Fields = View & { number: number; status?: "full" };
    const options = { key: this.lockKey, signal };
    const reply = await this.database.runRecent<Fields>(BURST_ADD, [this.#name], [this.#terms, json], options);
    if (reply.status !== "full") return { number: reply.number, view: reply };
    const limit = "10,000 items are waiting for a run that succeeds, which is the limit";
    const state = { retryAfter: 1_000, holders: 1, waiters: 10_000, limit };
    throw new LockBusyError(this.lockKey, state);
  }

  /** Gives the place of the last item that no run has, if there is one. */
  async flush(): Promise<Place | undefined> {
    const { last, view, hasCallers } = await this.#control("flush");
    return last === undefined ? undefined : { ...placeUpTo(last, view), standsBy: hasCallers };
  }

  async cancel(): Promise<boolean> {
    return (await this.#control("cancel")).last !== undefined;
  }

  /** Its verdict is a `View` or `{ isGone }`. A refusal's outcome is a `View`, and a grant's is a `Batch`. */
  begin(number: number): Step {
    return { script: BURST_BEGIN, keys: [this.#name], args: [this.#terms, number] };
  }

  /** The JSON of each item, which is "" where there is none. */
  async itemsOf({ first, last, largest, items: page }: Batch): Promise<string[]> {
    const items = list(page);
    while (first + items.length <= last) {
      const wanted = { first: first + items.length, last, largest };
      const next = await this.database.rest.run<Batch>(BURST_READ, [this.#name], [wanted], { key: this.lockKey });
      items.push(...list(next.items));
    }
    if (items.includes(false)) throw unreadable(this.lockKey);
    return items as string[];
  }

  /** After "about to run", a crash counts as an attempt. After "running", the batch's callers may leave. */
  async report(token: string, stage: "about to run" | "running"): Promise<void> {
    await this.database.rest.run(BURST_REPORT, [this.#name], [this.#terms, idOf(token), stage], { key: this.lockKey });
  }

  /** Its outcome is a `View`. */
  end({ how, message, givenUp }: Ending): Step {
    // The message goes as JSON, since cjson refuses text that is not well formed.
    const details = { message: JSON.stringify(message), givenUp };
    return { script: BURST_END, keys: [this.#name], args: [this.#terms, how, details] };
  }

  views(): Source<View> | undefined {
    return this.database.channels?.broadcasts(quickHash(this.#name));
  }

  #control(action: "flush" | "cancel"): Promise<{ last?: number; hasCallers: boolean; view: View }> {
    const step = { script: BURST_CONTROL, keys: [this.#name, this.database.newMarker()], args: [this.#terms, action] };
    return runOnLock(this.database, this.lockKey, step);
  }
}
