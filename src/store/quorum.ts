import { LockStoreError } from "../errors.ts";
import { ignore, since, stamp, within } from "../time.ts";
import type { Database } from "./database.ts";
import type {
  Answer,
  Busy,
  Claim,
  Grant,
  Hold,
  Renewal,
  Renewed,
  RequestOptions,
  Snapshot,
  Store,
  Term,
  Turn,
} from "./types.ts";

/** The answers that had come when a vote was decided. */
interface Tally<T> {
  carried: boolean;
  ayes: T[];
  noes: T[];
}

interface Vote<T> {
  key: string;
  ask(database: Database, signal: AbortSignal): Promise<T>;
  isAye(answer: T): boolean;
  /** When a majority has answered but is split, give the rest only a moment, and then count the vote as lost. */
  hurry?: boolean;
  signal?: AbortSignal;
}

/** Redlock: a lease is held while a majority of independent databases holds it. It has no queue. */
export class Quorum implements Store {
  #majority: number;

  constructor(private databases: Database[]) {
    this.#majority = Math.floor(databases.length / 2) + 1;
  }

  /**
   * The first round takes the keys, and the highest fence offered becomes the lease's. The second stores that fence
   * on a majority, so that the next lease's is higher whichever databases grant it, and whatever their clocks say.
   * It also takes the keys where a rival has since backed off.
   */
  async acquire(claim: Claim, { token }: Turn, { signal }: RequestOptions): Promise<Answer> {
    const round = (fence?: string) =>
      this.#vote<Answer>({
        key: claim.keys[0],
        ask: (database, signal) => database.acquire(claim, { token, stay: false, vote: true, fence }, { signal }),
        isAye: (answer) => answer.status === "granted",
        hurry: true,
        signal,
      });
    let tally = await round();
    if (tally.carried) {
      const offers = tally.ayes as Grant[];
      const fence = Math.max(...offers.map((offer) => offer.fence));
      tally = await round(String(fence));
      if (tally.carried) {
        const grants = tally.ayes as Grant[];
        // If the first round's lease ran out meanwhile, a rival may have had a higher fence since.
        const first = shortest(offers);
        const term = since(first.from) < first.span * 0.9 ? shortest(grants) : { ...first, span: 0 };
        return { ...grants[0], fence, term, idle: undefined, provisional: grants.some((grant) => grant.provisional) };
      }
    }
    await this.release({ keys: claim.keys, token, fence: 0 }, 0, { timeout: 1000 }).catch(ignore);
    return (tally.noes as Busy[]).reduce((a, b) => a.retryAfter > b.retryAfter ? a : b);
  }

  async renew(hold: Hold, renewal: Renewal, { signal }: RequestOptions): Promise<Renewed | null> {
    const { carried, ayes } = await this.#vote({
      key: hold.keys[0],
      // A database that missed the second round holds the lease under a fence of its own.
      ask: (database, signal) => database.renew({ ...hold, fence: 0 }, renewal, { signal }),
      isAye: Boolean,
      signal,
    });
    const renewed = ayes as Renewed[];
    return carried ? { term: shortest(renewed), seq: Math.max(...renewed.map(({ seq }) => seq)), alone: false } : null;
  }

  async release(hold: Hold, cooldown: number, { timeout }: RequestOptions): Promise<boolean> {
    const { carried } = await this.#vote({
      key: hold.keys[0],
      ask: (database, signal) => database.release(hold, cooldown, { signal, timeout }),
      isAye: (held) => held || !hold.fence,
    });
    return carried;
  }

  /** Any majority includes a database that knows the holder, so this shows the fullest of a majority's answers. */
  async inspect(keys: string[]): Promise<Snapshot[]> {
    const { ayes } = await this.#vote({ key: keys[0], ask: (database) => database.inspect(keys), isAye: () => true });
    return keys.map((_, i) =>
      ayes.map((snapshots) => snapshots[i]).reduce((a, b) => b.holders.length > a.holders.length ? b : a)
    );
  }

  async *scan(prefix: string): AsyncIterable<string[]> {
    const failures: unknown[] = [];
    for (const database of this.databases) {
      try {
        yield* database.scan(prefix);
      } catch (error) {
        if (failures.push(error) > this.databases.length - this.#majority) throw this.#noMajority(prefix, failures);
      }
    }
  }

  async forceRelease(key: string): Promise<boolean> {
    const { ayes } = await this.#vote({ key, ask: (database) => database.forceRelease(key), isAye: () => true });
    return ayes.includes(true);
  }

  /** Asks all at once, and answers as soon as the rest cannot change the result. Silence never counts as a no. */
  async #vote<T>({ key, ask, isAye, hurry, signal }: Vote<T>): Promise<Tally<T>> {
    const ayes: T[] = [], noes: T[] = [], failures: unknown[] = [];
    const spare = this.databases.length - this.#majority;
    const started = stamp();
    const decided = new AbortController();
    let onAnswer = ignore;
    for (const database of this.databases) {
      ask(database, decided.signal)
        .then((answer) => (isAye(answer) ? ayes : noes).push(answer), (error) => failures.push(error))
        .then(() => onAnswer());
    }
    try {
      let impatient = false;
      while (ayes.length < this.#majority && noes.length <= spare) {
        const answered = ayes.length + noes.length;
        const split = hurry && answered >= this.#majority;
        const complete = answered + failures.length === this.databases.length;
        if (split && (complete || impatient)) break;
        if (complete || failures.length > spare) throw this.#noMajority(key, failures);
        const next = new Promise<boolean>((resolve) => onAnswer = () => resolve(false));
        impatient = await within(next, split ? 50 + since(started) : Infinity, () => true, signal);
      }
      return { carried: ayes.length >= this.#majority, ayes: [...ayes], noes: [...noes] };
    } finally {
      decided.abort();
    }
  }

  #noMajority(key: string, failures: unknown[]): LockStoreError {
    const codes = new Set(failures.map((failure) => (failure as LockStoreError).code));
    const cause = new AggregateError(failures, `no majority: ${failures.length} of ${this.databases.length} failed`);
    return new LockStoreError(codes.size === 1 ? [...codes][0] : "unreachable", key, cause);
  }
}

function shortest(answers: { term: Term }[]): Term {
  const end = ({ from, span }: Term) => from.monotonic + span;
  return answers.map(({ term }) => term).reduce((a, b) => end(a) < end(b) ? a : b);
}
