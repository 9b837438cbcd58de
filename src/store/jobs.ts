import type { Database } from "./database.ts";
import { DELETE, jobScript, ORDER, PAUSE, PROGRESS, RATE, SET_PAUSE, UNIQUE } from "./old/guards.ts";

/** The guards of one job. Times are whole milliseconds. */
interface Guards {
  /** Safe in a key name. */
  name: string;
  pause: string;
  remember: number;
  unique?: string;
  uniqueFor?: number;
  orderTimeout?: number;
  rated: boolean;
}

/** One envelope, as far as the guards need to know it. */
interface Subject {
  id: string;
  key: string;
  attempt: number;
}

export interface Window {
  limit: number;
  per: number;
  key: string;
}

interface Step {
  rate?: Window[];
  /** For `look`: the lease was refused, so defer by this long. */
  busy?: number;
  /** For `defer`: for how long, and if an attempt failed, the next one's arguments as text. */
  delay?: number;
  args?: string;
}

export type Verdict =
  | { status: "ok" }
  | { status: "duplicate" }
  | { status: "deferred"; reason: "busy" | "order" | "rate" | "paused"; retryAfter: number }
  /** A later attempt of this envelope is on record. */
  | { status: "stale"; attempt: number; args: string; retryAfter: number };

export type PauseEnd = ["for" | "until", number];

const requestMarker = () => `request:${crypto.randomUUID()}`;

/** What the guards of one job keep in Redis. */
export class JobState {
  #script: string;

  constructor(private database: Database, private guards: Guards) {
    const { unique, orderTimeout, rated } = guards;
    const used = [PROGRESS, PAUSE, unique && UNIQUE, orderTimeout && ORDER, rated && RATE];
    this.#script = jobScript(used.filter((guard) => typeof guard === "string"));
  }

  step(
    step: "enqueue" | "withdraw" | "look" | "start" | "defer" | "finish",
    { id, key, attempt }: Subject,
    { rate = [], ...details }: Step = {},
  ): Promise<Verdict> {
    const { name, pause, remember, unique, uniqueFor, orderTimeout } = this.guards;
    const keys: Record<string, string> = { progress: `progress:${name}:${id}`, pause: `pause:${pause}` };
    if (unique) keys.unique = this.#marker(key);
    if (orderTimeout) Object.assign(keys, { order: `order:${name}:${key}`, expected: `expected:${name}:${key}` });
    if (rate.length) keys.spent = requestMarker();
    rate.forEach((window, i) => keys[`rate${i + 1}`] = `rate:${name}:${window.per}:${window.key}`);
    const job = {
      ...{ id, attempt, remember, unique, uniqueFor, orderTimeout, ...details },
      rate: rate.map(({ limit, per }) => ({ limit, per })),
      roles: Object.fromEntries(Object.keys(keys).map((role, i) => [role, i + 1])),
      random: Math.random(),
    };
    return this.#run(this.#script, Object.values(keys), [step, job]);
  }

  /** Gives the time left of the pause that now stands. */
  async pause(end: PauseEnd): Promise<number> {
    return (await this.#run<{ left: number }>(SET_PAUSE, [`pause:${this.guards.pause}`, requestMarker()], end)).left;
  }

  async unpause(): Promise<void> {
    await this.#run(DELETE, [`pause:${this.guards.pause}`, requestMarker()], []);
  }

  async clearUnique(key: string): Promise<boolean> {
    return (await this.#run<{ deleted: boolean }>(DELETE, [this.#marker(key), requestMarker()], [])).deleted;
  }

  #marker(key: string): string {
    return `unique:${this.guards.name}:${key}`;
  }

  #run<T>(script: string, keys: string[], args: unknown[]): Promise<T> {
    const names = keys.map((key) => this.database.name("job1", key));
    return this.database.rest.run<T>(
      { parts: [script], hash: `a${script.length}`, flaggedHash: `b${script.length}` },
      names,
      args,
      { key: `job:${this.guards.name}` },
    );
  }
}
