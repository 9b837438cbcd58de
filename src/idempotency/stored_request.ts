import type { Source } from "../redis/channels.ts";
import type { Database } from "../redis/database.ts";
import type { LeaseRef, Released, Step } from "../lock/store/protocol.ts";
import { redisStore } from "../lock/store/redis_store.ts";
import { REQUEST_BEGIN, REQUEST_END } from "../generated/idempotency.ts";
import { DAY } from "../support/time.ts";
import type { Hashes } from "./fingerprint.ts";

/** How a first request ended. `streaming` is final too, and becomes `done` or `unkept`. */
export type Ending = { state: "done"; response: string } | { state: "free" | "streaming" | "unkept" };

/** Why a request will not run its handler. */
export type Settled = { status: "done"; response: string } | { status: "different" | "streaming" | "unkept" };

/** The key of the lock that a request's handler holds, and the name of the Redis key that keeps its outcome. */
export function namesOf(database: Database, id: string): { lockKey: string; recordName: string } {
  return { lockKey: `idempotent:${id}`, recordName: database.name("response", id) };
}

/** What the store knows of one idempotency key. lua/lib/stored.lua gives the format. */
export class StoredRequest {
  readonly lockKey: string;
  #keys: string[];
  #terms: Hashes & { channel: string; keep: number; running: number };

  constructor(
    private database: Database,
    { id, hashes }: { id: string; hashes: Hashes },
    keep: number,
    maxHold: number,
  ) {
    const { lockKey, recordName } = namesOf(database, id);
    this.lockKey = lockKey;
    this.#keys = [recordName];
    const running = Math.ceil(keep + Math.min(maxHold, 7 * DAY));
    this.#terms = { ...hashes, channel: id, keep: Math.ceil(keep), running };
  }

  /** Its verdict is `Settled`, and a grant's outcome is `{ attempt }`. */
  begin(): Step {
    return { script: REQUEST_BEGIN, keys: this.#keys, args: [this.#terms] };
  }

  /** Its outcome says whether the ending was recorded. */
  end(ending: Ending): Step {
    const response = ending.state === "done" ? ending.response : "";
    return { script: REQUEST_END, keys: this.#keys, args: [this.#terms, ending.state, response] };
  }

  /** Records an ending, and leaves the lease as it is. */
  write({ token, fence }: Pick<LeaseRef, "token" | "fence">, ending: Ending): Promise<Released> {
    return redisStore(this.database).release(
      { keys: [this.lockKey], token, fence },
      { step: this.end(ending), keepsLease: true },
    );
  }

  wakeups(): Source<unknown> | undefined {
    return this.database.channels?.broadcasts(this.#terms.channel);
  }
}
