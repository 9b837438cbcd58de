import { THROTTLE_AMEND, THROTTLE_ASK, THROTTLE_READ } from "../generated/throttle.ts";
import type { Database } from "../redis/database.ts";
import type { PauseEnd } from "../support/pause.ts";
import type { Window } from "./options.ts";

/** Where Redis has a call, by its own clock: in a line until its turn, or with no line, among those that started. */
export interface Place {
  line?: number;
  time: number;
}

export type Answer =
  | { status: "start"; place: Place; startsIn: number }
  | { status: "wait"; place: Place; ahead?: number; isPaused?: boolean }
  | { status: "busy"; retryAfter: number };

/** See lua/throttle_ask.lua. */
interface Ask {
  windows: (Window & { cost: number })[];
  wait: number;
  early: number;
  place?: Place;
  onlyQueues: boolean;
}

/** What Redis keeps for one key of a throttle. See lua/lib/record.lua. */
export class ThrottleState {
  /** The key of the semaphore that `concurrency` takes. */
  readonly lockKey: string;
  #record: string;

  constructor(readonly database: Database, name: string, readonly key: string) {
    this.lockKey = `throttle:${encodeURIComponent(name)}:${key}`;
    this.#record = database.name("throttle1", `${encodeURIComponent(name)}:${key}`);
  }

  ask(ask: Ask): Promise<Answer & { now: number }> {
    return this.database.runRecent(THROTTLE_ASK, [this.#record], [ask], { key: this.key });
  }

  async amend(amendment: { pause: PauseEnd } | { place: Place; calls: 0 | -1; costs: object }): Promise<void> {
    const keys = [this.#record, this.database.newMarker()];
    await this.database.runRecent(THROTTLE_AMEND, keys, [amendment], { key: this.key });
  }

  read(): Promise<{ paused: number; used: Record<string, number> }> {
    return this.database.rest.run(THROTTLE_READ, [this.#record], [], { key: this.key });
  }
}
