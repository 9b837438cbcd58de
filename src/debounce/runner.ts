// What a caller does with the batch that it is granted: runs it, or gives up the items that have no attempt left.
import { LockError, messageToKeep } from "../support/errors.ts";
import { fromJson } from "../support/json.ts";
import { after, ignore } from "../support/time.ts";
import { list } from "../redis/reply.ts";
import type { HeldLease } from "../lock/held_lease.ts";
import { insist } from "../lock/retry.ts";
import { type Batch, type BurstState, type Ending, type Place, placeOfItemsUpTo, type View } from "./burst.ts";
import { awaitBurst, type Wait } from "./burst_wait.ts";

/** Other callers hear that a run had their items when it ends, or once it has lasted this long. */
export const REPORT_AFTER = 100;

/** The app's functions, for one key. */
export interface Work {
  key: string;
  /** Infinity if items are never given up. */
  attempts: number;
  run(items: unknown[], lease: HeldLease): unknown;
  onGiveUp(items: unknown[], error: unknown): unknown;
}

type Failure = { error: unknown };

/** Waits until a run has had the item at `place`, and says whether this caller ran the burst. */
export async function takePart(wait: Wait, work: Work, place: Place): Promise<boolean> {
  let failure: Failure | undefined;
  for (let turn; (turn = await awaitBurst(wait, place));) {
    const runner = new Runner(wait.burst, work, turn.lease, turn.batch, failure);
    const remaining = await runner.take();
    if (!remaining) return true;
    failure = runner.failure;
    // The callers of the remaining items may have been told that a run has them, so this one must not leave.
    wait = { ...wait, settings: { ...wait.settings, signal: undefined } };
    place = remaining;
  }
  return false;
}

/** One lease on a burst. */
class Runner {
  #jsons: string[] = [];

  /** `failure` is that of this caller's last run, if it has had one. */
  constructor(
    private burst: BurstState,
    private work: Work,
    private lease: HeldLease,
    private batch: Batch,
    public failure?: Failure,
  ) {}

  /** Gives nothing if the run succeeded. After giving up, it gives the place at which the remaining items wait. */
  async take(): Promise<Place | undefined> {
    const { burst, work, lease, batch } = this;
    const failures = list(batch.failures ?? []);
    await this.#beforeRun(async () => this.#jsons = await insist(() => burst.itemsOf(batch)));
    const spent = this.#lastSpent(failures);
    if (spent) return await this.#giveUpEarlierItems(spent);
    if (work.attempts < Infinity) await this.#beforeRun(() => insist(() => burst.report(lease.token, "about to run")));

    try {
      await this.#run();
    } catch (error) {
      return await this.#afterThrow(error, this.#lastSpent([...failures, batch.last]));
    }
    await this.#end({ how: "succeeded" }).catch(ignore);
    lease.throwIfLost();
  }

  /** If `step` fails or the lease is lost, the batch goes back as it came, and its other callers take over. */
  async #beforeRun(step: () => unknown): Promise<void> {
    try {
      await step();
      this.lease.throwIfLost();
    } catch (error) {
      await this.#end({ how: "unused" }).catch(ignore);
      throw error;
    }
  }

  /** Their last run crashed or lost its lease, or `onGiveUp` has thrown. */
  async #giveUpEarlierItems(last: number): Promise<Place> {
    const { work, batch, failure } = this;
    try {
      await work.onGiveUp(this.#itemsUpTo(last), failure ? failure.error : this.#storedError());
    } catch (error) {
      await this.#end({ how: "unused" }).catch(ignore);
      throw error;
    }
    const remaining = await this.#endAndWaitAgain({ how: "unused", givenUp: last });
    if (failure && last === batch.last) throw failure.error;
    return remaining;
  }

  async #run(): Promise<void> {
    const { burst, work, lease, batch } = this;
    const report = () => insist(() => burst.report(lease.token, "running")).catch(ignore);
    const cancelReport = batch.hasCompany ? after(REPORT_AFTER, report) : ignore;
    try {
      await work.run(this.#itemsUpTo(batch.last), lease);
    } finally {
      cancelReport();
    }
  }

  async #afterThrow(error: unknown, spent?: number): Promise<Place> {
    const { lease, batch, work } = this;
    this.failure = { error };
    const ending: Ending = { how: "threw", message: work.attempts < Infinity ? messageToKeep(error) : undefined };
    try {
      // Another caller may be giving up the items of a lease that is lost. So this one asks for them again.
      if (spent && lease.loss) return await this.#endAndWaitAgain({ ...ending, givenUp: batch.first - 1 });
      if (spent) {
        await work.onGiveUp(this.#itemsUpTo(spent), error);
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
    const last = failures[failures.length - this.work.attempts];
    return last >= this.batch.first ? Math.min(last, this.batch.last) : undefined;
  }

  #storedError(): LockError {
    const { message } = this.batch;
    return new LockError("failed", this.work.key, message ? JSON.parse(message) : "the run crashed or lost its lease");
  }

  #itemsUpTo(last: number): unknown[] {
    return this.#jsons.slice(0, last - this.batch.first + 1).filter(Boolean).map(fromJson);
  }

  async #endAndWaitAgain(ending: Ending): Promise<Place> {
    return placeOfItemsUpTo(this.batch.last, await insist(() => this.#end(ending)));
  }

  async #end(ending: Ending): Promise<View> {
    return (await this.lease.end(this.burst.end(ending))).outcome as View;
  }
}
