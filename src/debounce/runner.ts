// One caller's part in a burst: it waits, and runs a batch that it is granted or gives up the items that keep failing.
import { LockError, messageToKeep } from "../support/errors.ts";
import { fromJson } from "../support/json.ts";
import { after, ignore } from "../support/time.ts";
import { list } from "../redis/reply.ts";
import type { Engine } from "../lock/engine.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import type { Settings } from "../lock/options.ts";
import { insist } from "../lock/retry.ts";
import { contend } from "../lock/waiting/contend.ts";
import { type Batch, type BurstState, type Ending, isSettled, type Place, placeUpTo, type View } from "./burst.ts";
import { Schedule } from "./schedule.ts";

/** Other callers hear that a run had their items when it ends, or once it has lasted this long. */
export const REPORT_AFTER = 100;

/** One call of a debounced function, or of its `flush`. */
export interface BurstCall {
  engine: Engine;
  burst: BurstState;
  settings: Settings;
  key: string;
  /** Infinity if items are never given up. */
  attempts: number;
  run(items: unknown[], lease: HeldLease): unknown;
  onGiveUp(items: unknown[], error: unknown): unknown;
}

type Turn = { lease: HeldLease; batch: Batch };
type Failure = { error: unknown };

/** Waits until a run has had the item at `place`, and says whether this caller ran the burst. */
export async function takePart(call: BurstCall, place: Place, roundTrip: number): Promise<boolean> {
  let failure: Failure | undefined;
  for (let turn; (turn = await awaitTurn(call, new Schedule(place, roundTrip)));) {
    const runner = new Runner(call, turn.lease, turn.batch, failure);
    const remaining = await runner.take();
    if (!remaining) return true;
    failure = runner.failure;
    // The callers of the remaining items may have been told that a run has them, so this one must not leave.
    call = { ...call, settings: { ...call.settings, signal: undefined } };
    place = remaining;
  }
  return false;
}

/** Gives nothing if the item has gone to another caller's run, or was cancelled. */
async function awaitTurn({ engine, burst, settings }: BurstCall, schedule: Schedule): Promise<Turn | undefined> {
  if (schedule.isOver) return undefined;
  const views = burst.views();
  return await contend<View, Turn | undefined>(engine, burst.lockKey, settings, {
    end: Infinity,
    source: views && schedule.follow(views),
    nextAt: (hearing) => schedule.nextAt(hearing),
    async ask(tryLock, signal) {
      if (schedule.isOver) {
        // That news came in a wake-up, which brings no sync token.
        await burst.database.rest.catchUp({ key: burst.lockKey, signal });
        return { status: "done", result: undefined };
      }
      schedule.noteTry();
      const tried = await tryLock<Batch & View, View | { isGone: true }>(burst.begin(schedule.number));
      if (tried.status === "granted") return { status: "done", result: { lease: tried.lease, batch: tried.outcome } };
      const view = tried.status === "busy" ? tried.outcome : tried.verdict;
      if ("isGone" in view || isSettled(schedule.number, view)) return { status: "done", result: undefined };
      schedule.noteReply(view, tried.status === "busy" ? tried.error.retryAfter : undefined);
      return { status: "waiting" };
    },
  });
}

/** One lease on a burst. */
class Runner {
  #jsons: string[] = [];

  /** `failure` is that of this caller's last run, if it has had one. */
  constructor(private call: BurstCall, private lease: HeldLease, private batch: Batch, public failure?: Failure) {}

  /** Gives nothing if the run succeeded. After giving up, it gives the place at which the remaining items wait. */
  async take(): Promise<Place | undefined> {
    const { lease, batch, failure } = this;
    const failures = list(batch.failures ?? []);
    // Items are spent already if their last run crashed or lost its lease, or if `onGiveUp` has thrown.
    const spent = this.#lastSpent(failures);
    await this.#prepare(spent);
    if (spent) {
      const remaining = await this.#endAndWaitAgain({ how: "unused", givenUp: spent });
      if (failure && spent === batch.last) throw failure.error;
      return remaining;
    }

    try {
      await this.#run();
    } catch (error) {
      return await this.#afterThrow(error, this.#lastSpent([...failures, batch.last]));
    }
    await this.#end({ how: "succeeded" }).catch(ignore);
    lease.throwIfLost();
  }

  /** Reads the items, and gives up those that are spent. If it fails, the batch goes back for its other callers. */
  async #prepare(spent?: number): Promise<void> {
    const { call: { burst, attempts, onGiveUp }, lease, batch, failure } = this;
    try {
      this.#jsons = await insist(() => burst.itemsOf(batch));
      lease.throwIfLost();
      if (spent) return void await onGiveUp(this.#itemsUpTo(spent), failure ? failure.error : this.#storedError());
      if (attempts < Infinity) await insist(() => burst.report(lease.token, "about to run"));
      lease.throwIfLost();
    } catch (error) {
      await this.#end({ how: "unused" }).catch(ignore);
      throw error;
    }
  }

  async #run(): Promise<void> {
    const { call, lease, batch } = this;
    const report = () => insist(() => call.burst.report(lease.token, "running")).catch(ignore);
    const cancelReport = batch.hasCompany ? after(REPORT_AFTER, report) : ignore;
    try {
      await call.run(this.#itemsUpTo(batch.last), lease);
    } finally {
      cancelReport();
    }
  }

  async #afterThrow(error: unknown, spent?: number): Promise<Place> {
    const { call, lease, batch } = this;
    this.failure = { error };
    const ending: Ending = { how: "threw", message: call.attempts < Infinity ? messageToKeep(error) : undefined };
    try {
      // Another caller may be giving up the items of a lease that is lost. So this one asks for them again.
      if (spent && lease.loss) return await this.#endAndWaitAgain({ ...ending, givenUp: batch.first - 1 });
      if (spent) {
        await call.onGiveUp(this.#itemsUpTo(spent), error);
        ending.givenUp = spent;
      }
      if (spent && spent < batch.last) return await this.#endAndWaitAgain(ending);
    } catch (later) {
      lease.report(later);
    }
    await this.#end(ending).catch(ignore);
    throw error;
  }

  /** The last item that has been in `attempts` of these runs, if the batch has one. */
  #lastSpent(failures: number[]): number | undefined {
    const last = failures[failures.length - this.call.attempts];
    return last >= this.batch.first ? Math.min(last, this.batch.last) : undefined;
  }

  #storedError(): LockError {
    const { message } = this.batch;
    return new LockError("failed", this.call.key, message ? JSON.parse(message) : "the run crashed or lost its lease");
  }

  #itemsUpTo(last: number): unknown[] {
    return this.#jsons.slice(0, last - this.batch.first + 1).filter(Boolean).map(fromJson);
  }

  async #endAndWaitAgain(ending: Ending): Promise<Place> {
    return placeUpTo(this.batch.last, await insist(() => this.#end(ending)));
  }

  async #end(ending: Ending): Promise<View> {
    return (await this.lease.end(this.call.burst.end(ending))).outcome as View;
  }
}
