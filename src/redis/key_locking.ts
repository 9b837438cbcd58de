// Without the `allow-key-locking` flag, Upstash locks the whole database for each script. Redis refuses the flag, and
// it is not known whether Upstash lets a flagged script read the clock or publish. So the flag is given up where it is
// in the way, but only on evidence, and evidence that could be chance counts for ten minutes.
import { now } from "../support/time.ts";
import { isRejection, messageOf } from "./failure.ts";
import type { Reply } from "./reply.ts";

const NAMES_THE_FLAG = /shebang|allow-key-locking|compiling script/i;
const LASTING_CAUSES = /does not know|WRONGTYPE|\bOOM\b|READONLY|LOADING|\bBUSY\b|cannot reach/;
const PASSING_CAUSES = /concurrent connections/;
/** How many scripts, one after another, must point to the flag. */
const ENOUGH = 2;
const SUSPENSION = 600_000;

/** The sendings of one script. */
export interface Trial {
  /** Says whether the next sending carries the flag. */
  chooseFlag(): boolean;
  /** Says whether to send it again after this error. */
  triesAgain(error: unknown): boolean;
  succeeded(reply: Reply<unknown>): void;
}

/** Whether one database's scripts carry the flag. */
export class KeyLocking {
  #offUntil = 0;
  /** Scripts in a row that failed twice with the flag, and then ran without it. */
  #failures = 0;
  /** Scripts that could not publish with the flag. -Infinity once one could not without it either. */
  #unpublished = 0;

  get isOn(): boolean {
    return now() >= this.#offUntil;
  }

  giveUp(): void {
    this.#offUntil = Infinity;
  }

  newTrial(): Trial {
    // Scripts that are in flight together may all meet one passing fault, so they count as one.
    const [failuresBefore, unpublishedBefore] = [this.#failures, this.#unpublished];
    let refusals = 0;
    let isFlagged = true;
    return {
      chooseFlag: () => isFlagged = this.isOn && refusals < 2,
      triesAgain: (error) => {
        const message = messageOf(error);
        if (!isFlagged) return false;
        if (NAMES_THE_FLAG.test(message)) this.giveUp();
        else if (!isRejection(error) || LASTING_CAUSES.test(message)) return false;
        else if (++refusals > 1 && PASSING_CAUSES.test(message)) return false;
        return true;
      },
      succeeded: ({ now: storeTime, unpublished }) => {
        if (refusals > 1) this.#suspendIfEnough(this.#failures = failuresBefore + 1);
        // A script that did not read the clock proves nothing.
        else if (isFlagged && storeTime) this.#failures = 0;
        if (unpublished) this.#noteUnpublished(isFlagged, unpublishedBefore);
      },
    };
  }

  #noteUnpublished(wasFlagged: boolean, before: number): void {
    if (this.#unpublished < 0) return;
    if (wasFlagged) return this.#suspendIfEnough(this.#unpublished = before + 1);
    if (this.#unpublished >= ENOUGH && this.#offUntil < Infinity) this.#offUntil = 0;
    this.#unpublished = -Infinity;
  }

  #suspendIfEnough(scripts: number): void {
    if (scripts >= ENOUGH && this.isOn) this.#offUntil = now() + SUSPENSION;
  }
}
