import { LockStoreError } from "../../support/errors.ts";
import { ignore, since, stamp, within } from "../../support/time.ts";
import type { Answer, Attempt, Grant, Renewed, Store, Term } from "./protocol.ts";

/** Redlock: a lease is held while a majority of independent databases holds it. It has no queue. */
export function quorum(databases: Store[]): Store {
  const majority = Math.floor(databases.length / 2) + 1;
  const spare = databases.length - majority;

  function noMajority(key: string, failures: unknown[]): LockStoreError {
    const [code, ...others] = new Set(failures.map((failure) => (failure as LockStoreError).code));
    const cause = new AggregateError(failures, `no majority: ${failures.length} of ${databases.length} failed`);
    return new LockStoreError(others.length ? "unreachable" : code, key, cause);
  }

  /**
   * Asks all at once, and as soon as the rest cannot change the result, gives the answers of the side that won.
   * Silence never counts as a no. With `hurry`, when a majority has answered but is split, the rest get only a moment,
   * and then the noes have it.
   */
  async function vote<T>(
    key: string,
    ask: (database: Store, signal: AbortSignal) => Promise<T>,
    isAye: (answer: T) => boolean,
    signal?: AbortSignal,
    hurry?: boolean,
  ): Promise<T[]> {
    const ayes: T[] = [], noes: T[] = [], failures: unknown[] = [];
    const started = stamp();
    const decided = new AbortController();
    let onAnswer = ignore;
    for (const database of databases) {
      ask(database, decided.signal)
        .then((answer) => (isAye(answer) ? ayes : noes).push(answer), (error) => failures.push(error))
        .then(() => onAnswer());
    }
    try {
      let impatient = false;
      while (ayes.length < majority && noes.length <= spare) {
        const answered = ayes.length + noes.length;
        const split = hurry && answered >= majority;
        const complete = answered + failures.length === databases.length;
        if (split && (complete || impatient)) break;
        if (complete || failures.length > spare) throw noMajority(key, failures);
        const next = new Promise<boolean>((resolve) => onAnswer = () => resolve(false));
        impatient = await within(next, split ? 50 + since(started) : Infinity, () => true, signal);
      }
      return [...ayes.length < majority ? noes : ayes];
    } finally {
      decided.abort();
    }
  }

  const store: Store = {
    hasQueue: false,
    scope: databases,
    wakeups: () => undefined,

    /**
     * The first round takes the keys, and the highest fence offered becomes the lease's. The second stores that fence
     * on a majority, so that the next lease's is higher whichever databases grant it, and whatever their clocks say.
     * It also takes the keys where a rival has since backed off.
     */
    async acquire(request, token, _, { signal }) {
      const round = (attempt: Attempt) =>
        vote(
          request.keys[0],
          (database, signal) => database.acquire(request, token, attempt, { signal }),
          isGrant,
          signal,
          true,
        );
      let answers = await round({ kind: "offer" });
      if (answers.every(isGrant)) {
        const fence = Math.max(...answers.map((offer) => offer.fence));
        const first = shortest(answers);
        answers = await round({ kind: "adopt", fence: String(fence) });
        if (answers.every(isGrant)) {
          // If the first round's lease ran out meanwhile, a rival may have had a higher fence since.
          const term = since(first.from) < first.span * 0.9 ? shortest(answers) : { ...first, span: 0 };
          const provisional = answers.some((grant) => grant.provisional);
          return { ...answers[0], fence, term, provisional };
        }
      }
      await store.release({ keys: request.keys, token, fence: 0 }, {}, { timeout: 1000 }).catch(ignore);
      const refusals = answers.filter((answer) => answer.status === "busy");
      return refusals.length ? refusals.reduce((a, b) => a.retryAfter > b.retryAfter ? a : b) : answers[0];
    },

    async renew(lease, renewal, { signal } = {}) {
      const answers = await vote(
        lease.keys[0],
        // A database that missed the second round holds the lease under a fence of its own.
        (database, signal) => database.renew({ ...lease, fence: 0 }, renewal, { signal }),
        Boolean,
        signal,
      );
      const renewed = answers as Renewed[];
      const highest = (name: "seq" | "uses") => Math.max(...renewed.map((answer) => answer[name] ?? 0));
      return answers[0] && { term: shortest(renewed), seq: highest("seq"), uses: highest("uses"), owned: false };
    },

    async release(lease, release, { timeout } = {}) {
      const [held] = await vote(
        lease.keys[0],
        async (database, signal) => (await database.release(lease, release, { signal, timeout })).held || !lease.fence,
        Boolean,
      );
      return { held };
    },

    /** Any majority includes a database that knows the holder, so this shows the fullest of a majority's answers. */
    async inspect(keys) {
      const answers = await vote(keys[0], (database) => database.inspect(keys), () => true);
      return keys.map((_, i) =>
        answers.map((snapshots) => snapshots[i]).reduce((a, b) => b.holders.length > a.holders.length ? b : a)
      );
    },

    async *scan(prefix) {
      const failures: unknown[] = [];
      for (const database of databases) {
        try {
          yield* database.scan(prefix);
        } catch (error) {
          if (failures.push(error) > spare) throw noMajority(prefix, failures);
        }
      }
    },

    async forceRelease(key, fence) {
      const answers = await vote(key, (database) => database.forceRelease(key, fence), () => true);
      return answers.find(({ held }) => held) ?? answers[0];
    },
  };
  return store;
}

function isGrant(answer: Answer): answer is Grant {
  return answer.status === "granted";
}

function shortest(answers: { term: Term }[]): Term {
  const end = ({ from: [start], span }: Term) => start + span;
  return answers.map(({ term }) => term).reduce((a, b) => end(a) < end(b) ? a : b);
}
