import type { Database } from "../redis/database.ts";
import type { Step } from "../lock/store/protocol.ts";
import type { Script } from "../redis/script.ts";
import type { PauseEnd } from "../support/pause.ts";
import { DAY } from "../support/time.ts";
import { JOB_END, JOB_MARK, JOB_PAUSE, JOB_START } from "../generated/jobs.ts";
import { JOB_KIND, lockPaceKeyOf, pauseKeyOf, stateKeyOf } from "./keys.ts";
import type { JobOptions } from "./options.ts";

/** The guards of one job, as its scripts take them. Times are whole milliseconds. */
export function guardsOf<Args>(options: JobOptions<Args, unknown>) {
  const { name, pauseGroup, unique, ordered, cooldown = 0, concurrency = 1 } = options;
  const { remember = DAY, uniqueFor = DAY / 24, orderTimeout = 300_000, maxLostRuns = 5 } = options;
  return {
    name,
    pause: pauseGroup ? pauseKeyOf("group", pauseGroup) : pauseKeyOf("job", name),
    remember: Math.ceil(remember),
    concurrency: Math.min(concurrency, 1e9),
    cooldown: Math.ceil(cooldown),
    maxLostRuns: Math.min(maxLostRuns, 1e9),
    ...(unique && { unique, uniqueFor: Math.ceil(uniqueFor) }),
    ...(ordered && { orderTimeout: Math.ceil(orderTimeout) }),
  };
}

export interface Window {
  limit: number;
  per: number;
  /** Tells it from the job's other windows. It starts with `per` and a colon. */
  id: string;
}

/** One envelope, as far as the guards need to know it. */
export interface Subject {
  id: string;
  key: string;
  attempt: number;
  /** Set while `id` may also have been given to other arguments. */
  argsHash?: string;
  /** The job's `locks`, for these arguments. */
  locks?: string[];
}

/** The envelope comes back after `delay`. With `nextArgs`, which are text, it is then the next attempt. */
export interface Deferral {
  delay: number;
  nextArgs?: string;
  wasLost?: true;
}

/** Why a delivery does not run. */
export type Verdict =
  | { status: "duplicate" | "another's id" }
  | { status: "deferred"; reason: "busy" | "order" | "rate" | "paused"; retryAfter: number }
  /** A later attempt of this envelope is on record. */
  | { status: "stale"; attempt: number; args: string; retryAfter: number };

/** The id under which an envelope is recorded if other arguments have its own. */
export function ownIdOf({ id, argsHash }: Subject): string {
  return `${id}#${argsHash}`;
}

/** What the guards of one job keep in Redis. lua/lib/ has a file for each. */
export class JobState {
  #options: { key: string };

  constructor(private database: Database, readonly guards: ReturnType<typeof guardsOf>) {
    this.#options = { key: `job:${encodeURIComponent(guards.name)}` };
  }

  /** Runs a step that needs no lock; see lua/job_mark.lua. For `enqueue`, says whether the envelope may be sent. */
  async mark(step: "enqueue" | "withdraw" | "touch", subject: Subject): Promise<boolean> {
    const { keys, args } = this.#step(JOB_MARK, step, subject);
    return (await this.database.runRecent<{ status: string }>(JOB_MARK, keys, args, this.#options)).status === "ok";
  }

  /** For the acquire script: `start` on the job's own key, and `reserve` on its other locks. */
  begin(step: "reserve" | "start", subject: Subject, rate: Window[]): Step {
    return this.#step(JOB_START, step, subject, { random: Math.random() }, rate);
  }

  /** For the release script. Without a deferral, the job has ended for good. */
  end(subject: Subject, deferral?: Deferral): Step {
    return this.#step(JOB_END, deferral ? "defer" : "finish", subject, deferral);
  }

  /** Gives the time left of the pause that now stands. */
  async pause(end: PauseEnd): Promise<number> {
    const keys = [this.database.name(JOB_KIND, this.guards.pause), this.database.newMarker()];
    const args = [...end, { v: 1, job: this.guards.name }];
    const { ends, now } = await this.database.runRecent<{ ends: number }>(JOB_PAUSE, keys, args, this.#options);
    return Math.max(ends - now, 0);
  }

  #step(script: Script, step: string, subject: Subject, details?: object, rate: Window[] = []): Step {
    const { name, pause, ...guards } = this.guards;
    const { id, key, attempt, argsHash } = subject;
    const keys: Record<string, string> = {
      progress: stateKeyOf("progress", name, id),
      booking: stateKeyOf("booking", name, id),
      pace: stateKeyOf("pace", name, key),
      pause,
      ...argsHash &&
        { firstArgs: stateKeyOf("claim", name, id), ownProgress: stateKeyOf("progress", name, ownIdOf(subject)) },
      ...guards.unique && { unique: stateKeyOf("unique", name, key) },
      ...guards.orderTimeout && { order: stateKeyOf("order", name, key), expected: stateKeyOf("expected", name, key) },
    };
    rate.forEach((window, i) => {
      for (const role of ["rate", "limit", "schedule"] as const) {
        keys[`${role}${i + 1}`] = stateKeyOf(role, name, window.id);
      }
    });
    subject.locks?.forEach((lock, i) => keys[`pace${i + 1}`] = lockPaceKeyOf(name, lock));
    const terms = {
      ...{ id, attempt, argsHash, ...guards, ...details },
      rate: rate.map(({ limit, per }) => ({ limit, per })),
      roles: Object.fromEntries(Object.keys(keys).map((role, i) => [role, i + 1])),
    };
    return { script, keys: Object.values(keys).map((key) => this.database.name(JOB_KIND, key)), args: [step, terms] };
  }
}
