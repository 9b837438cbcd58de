import { LockBusyError } from "../support/errors.ts";
import { quickHash } from "../support/hash.ts";
import type { Source } from "../redis/channels.ts";
import type { Database } from "../redis/database.ts";
import { unreadable } from "../redis/failure.ts";
import type { Step } from "../lock/store/protocol.ts";
import { list } from "../redis/reply.ts";
import { BURST_ADD, BURST_BEGIN, BURST_END, BURST_READ } from "../generated/debounce.ts";

/** Whole milliseconds. */
export interface BurstTerms {
  quiet: number;
  maxWait: number;
  keep: number;
}

/** The state of a burst, as a reply or a wake-up gives it. Items are known by their numbers. */
export interface View {
  /** The burst's Redis key, since two may share a channel. */
  name: string;
  /** Rises with each change. */
  version: number;
  /** Items up to this one have been given to a run, by the call `caller` if that run has not ended. */
  taken: number;
  caller?: string;
  /** The last item of the next run. */
  leader: number;
  isRunning: boolean;
  /** Milliseconds until the next run is due, and until it is due however many calls come. */
  due: number;
  latest: number;
}

/** The items that a run was given, and the first page of them. */
export interface Taken {
  first: number;
  last: number;
  largest: number;
  items: (string | false)[];
}

/** One call's part in a key's burst. lua/lib/burst.lua gives the format. */
export class BurstState {
  readonly call = crypto.randomUUID();
  readonly lockKey: string;
  readonly name: string;
  #terms: object;

  constructor(private database: Database, key: string, terms: BurstTerms) {
    this.lockKey = `debounce:${key}`;
    this.name = database.name("burst1", key);
    this.#terms = { ...terms, call: this.call, channel: quickHash(this.name) };
  }

  async add(json: string, signal?: AbortSignal): Promise<View & { number: number }> {
    type Fields = View & { number: number; status?: "full" };
    const options = { key: this.lockKey, signal };
    const reply = await this.database.runRecent<Fields>(BURST_ADD, [this.name], [this.#terms, json], options);
    if (reply.status !== "full") return reply;
    const state = { retryAfter: 1_000, holders: 1, waiters: 10_000, limit: "items" };
    throw new LockBusyError(this.lockKey, state);
  }

  /** Its verdict is a `View` or `{ isGone }`. A refusal's outcome is a `View`, and a grant's is `Taken`. */
  begin(): Step {
    return { script: BURST_BEGIN, keys: [this.name], args: [this.#terms] };
  }

  /** The JSON of every item that was taken. */
  async itemsOf({ first, last, largest, items: page }: Taken): Promise<string[]> {
    const items = list(page);
    while (first + items.length <= last) {
      const wanted = { first: first + items.length, last, largest };
      const { rest } = this.database;
      items.push(...list((await rest.run<Taken>(BURST_READ, [this.name], [wanted], { key: this.lockKey })).items));
    }
    if (items.includes(false)) throw unreadable(this.lockKey);
    return items as string[];
  }

  end(how: "succeeded" | "failed"): Step {
    return { script: BURST_END, keys: [this.name], args: [this.#terms, how] };
  }

  views(): Source<View> | undefined {
    return this.database.broadcasts(quickHash(this.name));
  }
}
